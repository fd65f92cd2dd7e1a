"""One exchange with a round's devices: orders go out, and the replies are matched to them and checked."""

import dataclasses
from collections.abc import Iterable, Mapping

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict

from aircomp_phy import Uplink
from aircomp_phy.update.payload import Payload
from aircomp_phy.update.protocol import BUNDLE, RECORD, TEXT, Order, bundle

from .replies import Answer, read_reply


class Exchange:
    """Adds an order to each training message, and later matches the replies to those orders.

    ``invitations`` holds plain training messages by device, and ``devices`` lists all that were drawn, by their
    position in the round. ``order`` is what all orders have in common. A survey has no ``uplink``.
    """

    def __init__(
        self,
        invitations: Mapping[int, Message],
        devices: list[int],
        order: Order,
        payload: Payload,
        uplink: Uplink | None,
    ) -> None:
        self.devices, self.order, self.payload, self.uplink = devices, order, payload, uplink
        self.messages: dict[int, Message] = {}
        self._orders: dict[int, Order] = {}
        bundled = {order.arrays_key: ArrayRecord({BUNDLE: Array(bundle(payload.model))})} if order.bundled else {}
        for device, invitation in invitations.items():
            own = dataclasses.replace(order, position=devices.index(device), device=device)
            if uplink:
                trigger, slot = uplink.assignment(own.position)
                own = dataclasses.replace(own, trigger=trigger.to_json(), slot=slot)
            content = RecordDict({**invitation.content, **bundled, RECORD: ConfigRecord({TEXT: own.to_json()})})
            address = invitation.metadata
            self._orders[device] = own
            self.messages[device] = Message(
                content, address.dst_node_id, address.message_type, ttl=address.ttl, group_id=address.group_id
            )

    def collect(self, replies: Iterable[Message]) -> tuple[list[Answer], dict[int, str]]:
        """The sound replies, in the order of their slots, and for each other device why it has none."""
        replies = list(replies)
        answers, dropped = [], {}
        for device, message in self.messages.items():
            reply = next((reply for reply in replies if _answers(reply, message)), None)
            if reply is None:
                dropped[device] = "no reply in time"
                continue
            try:
                answers.append(read_reply(reply, self._orders[device], self.payload))
            except ValueError as error:
                dropped[device] = str(error)
        return answers, dropped


def _answers(reply: Message, message: Message) -> bool:
    """One node may run several devices, so the message's id decides. Errors may come from the SuperLink.

    A message has no id if a subclass or a wrapper has sent one of its own in its place.
    """
    from_its_node = reply.metadata.src_node_id == message.metadata.dst_node_id
    if not message.metadata.message_id:
        return from_its_node
    return reply.metadata.reply_to_message_id == message.metadata.message_id and (reply.has_error() or from_its_node)
