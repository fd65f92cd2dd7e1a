import os
import uuid
from pathlib import Path

import pytest

from aircomp_lab.offline import NO_OUTBOUND_CALLS

os.environ.update(NO_OUTBOUND_CALLS)  # Flower reads some of these as it is imported


@pytest.fixture(scope="session")
def outside_data():
    """Find a file or folder under AIRCOMP_DATA, or skip the test."""

    def find(name):
        root = os.environ.get("AIRCOMP_DATA")
        if not root or not (Path(root) / name).exists():
            pytest.skip(f"needs {name} in the folder that AIRCOMP_DATA names")
        return Path(root) / name

    return find


class LocalGrid:
    """Flower's Grid in one process: each node runs the ClientApp as soon as a message is pushed.

    ``tamper(message, reply)`` returns what reaches the server instead of a reply, or None for nothing.
    """

    def __init__(self, app, node_configs, tamper=lambda message, reply: reply):
        self.app = app
        self.tamper = tamper
        self.nodes = {}
        self.sent = []
        self._replies = {}
        for number, config in enumerate(node_configs):
            self.add_node(100 + number, config)

    def add_node(self, node, config):
        from flwr.app import Context, RecordDict

        self.nodes[node] = Context(1, node, config, RecordDict(), {})

    def get_node_ids(self):
        return list(self.nodes)

    def push_messages(self, messages):
        from flwr.app import Error, Message

        for message in messages:
            key = message.metadata.__dict__["_message_id"] = str(uuid.uuid4())
            self.sent.append(message)
            delivered = Message(content=message.content, metadata=message.metadata)
            try:
                reply = self.app(delivered, self.nodes[message.metadata.dst_node_id])
            except Exception as error:
                reply = Message(Error(2, str(error)), reply_to=message)
            if reply := self.tamper(message, reply):
                self._replies[key] = reply
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, message_ids):
        """Replies come last first, so that nothing can lean on their order."""
        return [self._replies.pop(key) for key in reversed(message_ids) if key in self._replies]

    def send_and_receive(self, messages, *, timeout=None):
        return self.pull_messages(self.push_messages(list(messages)))


@pytest.fixture(scope="session")
def local_grid():
    """`LocalGrid`, with the identity that Flower needs to build a message outside a run."""
    from flwr.supercore.task_identity import TaskIdentity

    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    return LocalGrid
