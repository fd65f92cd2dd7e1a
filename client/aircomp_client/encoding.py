"""Carrying out the server's order: train, then turn the model into a signal and side information."""

import time

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp.typing import ClientAppCallable
from flwr.common.constant import ErrorCode

from aircomp_phy import Trigger
from aircomp_phy.update.payload import Payload
from aircomp_phy.update.protocol import BUNDLE, MAGNITUDES, PEAKS, RECORD, SIDE, TEXT, VALUES, Order, Receipt, unbundle
from aircomp_phy.update.ranges import magnitudes

from .transmission import transmit_as_arrays

_HELD = "aircomp.held"
_NO_STRATEGY = (
    "over_the_air got no trigger: in the ServerApp, replace the strategy with "
    "aircomp_server.DigitalAirComp or AnalogAirComp"
)


def answer_order(message: Message, context: Context, train: ClientAppCallable) -> Message:
    """The reply to a training message. ``train`` sees the message without its order."""
    if RECORD not in message.content.config_records:
        return _refuse(message, _NO_STRATEGY)
    order = Order.from_json(message.content[RECORD][TEXT])
    message.content = RecordDict({key: record for key, record in message.content.items() if key != RECORD})
    model = _to_numpy(message.content.array_records[order.arrays_key])
    if order.bundled:
        model = unbundle(model[BUNDLE])
        message.content[order.arrays_key] = ArrayRecord({name: Array(array) for name, array in model.items()})
    payload = Payload(model, order.payload, order.side_pattern)

    held = _release(context, order)
    reply = Message(held, reply_to=message) if held else train(message, context)
    if reply.has_error():
        return reply
    try:
        content = _encode(reply.content, payload, order)
    except ValueError as error:
        return _refuse(message, f"not transmitted: {error}")
    if order.ranges is None:
        _hold(context, order, reply.content)
    reply.content = content
    return reply


def _encode(content: RecordDict, payload: Payload, order: Order) -> RecordDict:
    """A copy of a reply's content, with the signal and the side information in place of the model."""
    started = time.perf_counter()
    if len(content.array_records) != 1:
        raise ValueError(f"the reply must hold one ArrayRecord, not {len(content.array_records)}")
    [(key, record)] = content.array_records.items()
    local = _to_numpy(record)
    payload.check(local)
    levels = magnitudes(payload.values(local), order.range_rule)
    arrays = {SIDE: Array(payload.pack_side(local)), MAGNITUDES: Array(levels)}
    if order.range_rule == "rms":
        arrays[PEAKS] = Array(magnitudes(payload.values(local), "per-tensor"))
    clipped = 0
    if order.ranges is not None:
        weight = order.weight(_examples(content, order.examples_key))
        values = payload.pack(local, order.ranges, weight)
        if order.trigger is None:
            arrays[VALUES] = Array(values)
        else:
            trigger, seed = Trigger.from_json(order.trigger), (order.seed, order.device, order.round)
            # Analog values share one power, which a tensor that has outgrown its range would take from all others.
            if not (trigger.analog and order.range_rule == "fixed"):
                clipped = int(np.count_nonzero(np.abs(values) > 1))
                np.clip(values, -1, 1, out=values)
            arrays |= transmit_as_arrays(values, trigger, order.slot, seed)
    seconds = time.perf_counter() - started
    receipt = Receipt(round=order.round, position=order.position, clipped=clipped, transmit_seconds=seconds)
    return RecordDict({**content, key: ArrayRecord(arrays), RECORD: ConfigRecord({TEXT: receipt.to_json()})})


def _examples(content: RecordDict, key: str) -> float:
    for metrics in content.metric_records.values():
        if isinstance(examples := metrics.get(key), int | float):
            return examples
    raise ValueError(f"the reply needs a MetricRecord with the number {key!r}, as for FedAvg")


def _hold(context: Context, order: Order, content: RecordDict) -> None:
    """Keep a trained reply until the server has chosen the ranges, so that the device trains only once."""
    for key, record in content.items():
        context.state[f"{_HELD}/{order.round}/{key}"] = record


def _release(context: Context, order: Order) -> RecordDict:
    """Take back what `_hold` kept in this round, and discard anything older."""
    held = {key: context.state.pop(key) for key in list(context.state) if key.startswith(f"{_HELD}/")}
    prefix = f"{_HELD}/{order.round}/"
    return RecordDict({key.removeprefix(prefix): held[key] for key in held if key.startswith(prefix)})


def _to_numpy(record: ArrayRecord) -> dict[str, np.ndarray]:
    return {name: array.numpy() for name, array in record.items()}


def _refuse(message: Message, reason: str) -> Message:
    return Message(Error(ErrorCode.MOD_FAILED_PRECONDITION, reason), reply_to=message)
