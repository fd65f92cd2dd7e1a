"""The scenarios' ClientApp. It imports torch only to train: a deployment starts a process per message."""

from functools import lru_cache
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from aircomp_task import Task

from .mod import over_the_air

app = ClientApp()

_task = lru_cache(maxsize=1)(Task)


@app.query()
def identify(message: Message, context: Context) -> Message:
    """Say which device this node holds, if it holds one of its own."""
    device = _own_device(context)
    answer = ConfigRecord({} if device is None else {"device": device})
    return Message(RecordDict({"node": answer}), reply_to=message)


@app.train(mods=[over_the_air])
def train(message: Message, context: Context) -> Message:
    """Train on one device's share. The settings come with the message, already checked by the server."""
    import torch

    config: dict[str, Any] = dict(message.content.config_records["config"])
    if (own := _own_device(context)) not in (None, config["device"]):
        raise ValueError(f"this node holds device {own}, not {config['device']}")
    torch.set_num_threads(config["threads"])
    data_dir = str(context.node_config.get("data-dir", config["data-dir"]))
    task = _task(config["dataset"], config["model"], config["devices"], config["seed"], data_dir)
    arrays, metrics = task.train(
        {name: array.numpy() for name, array in message.content.array_records["arrays"].items()},
        device=config["device"],
        round=config["server-round"],
        rounds=config["num-server-rounds"],
        epochs=config["local-epochs"],
        learning_rate=config["learning-rate"],
    )
    model = ArrayRecord({name: Array(array) for name, array in arrays.items()})
    return Message(RecordDict({"arrays": model, "metrics": MetricRecord({**metrics})}), reply_to=message)


def _own_device(context: Context) -> int | None:
    device = context.node_config.get("device")
    if device is not None and not str(device).isdecimal():
        raise ValueError(f"the node config's device must be a whole number from 0, not {device!r}")
    return None if device is None else int(device)
