"""Carrying out the server's order: train, then turn the model into a signal and side information."""

import time
import traceback
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp.mod import LocalDpMod
from flwr.clientapp.typing import ClientAppCallable
from flwr.common.constant import ErrorCode

from aircomp_phy import Trigger
from aircomp_phy.update import protocol
from aircomp_phy.update.payload import Arrays, Payload, layout_of
from aircomp_phy.update.protocol import BUNDLE, EXACT, MAGNITUDES, PEAKS, RECORD, SIDE, TEXT, Order, Receipt
from aircomp_phy.update.ranges import is_clipped, magnitudes

from .transmission import transmit_as_arrays

_HELD = "aircomp.held"
_NO_STRATEGY = (
    "over_the_air got no trigger: in the ServerApp, replace the strategy with aircomp_server.DigitalAirComp or "
    "AnalogAirComp; one that needs each device's own model, such as Krum, cannot run over the air"
)
_OTHER_MODEL = (
    "the model that arrived is not the server's, so the server could not add this update to it: list over_the_air "
    'before mods that change the model, or set payload="model"'
)


def answer_order(message: Message, context: Context, train: ClientAppCallable) -> Message:
    """The reply to a training message. ``train`` sees the message without its order."""
    if RECORD not in message.content.config_records:
        return _refuse(message, _NO_STRATEGY)
    if _is_inside_local_privacy():
        return _refuse(message, f"LocalDpMod would add its noise to the transmission: {protocol.MOD_ORDER}")
    order = Order.from_json(message.content[RECORD][TEXT])
    message.content = RecordDict({key: record for key, record in message.content.items() if key != RECORD})
    given = message.content.array_records[order.arrays_key]
    if order.model_checksum not in (None, protocol.checksum(given[name].data for name in sorted(given))):
        return _refuse(message, _OTHER_MODEL)
    model = _to_numpy(given)
    if order.bundled:
        model = protocol.unbundle(model[BUNDLE])
        message.content[order.arrays_key] = ArrayRecord({name: Array(array) for name, array in model.items()})

    held = _release(context, order)
    if order.ranges is None or not order.token:
        reply = train(message, context)
    elif held:
        reply = Message(held, reply_to=message)
    else:
        return _refuse(message, "the node no longer holds the model that it trained in this round")
    if reply.has_error():
        return reply
    try:
        content = _encode(reply.content, model, order)
    except ValueError as error:
        return _refuse(message, f"not transmitted: {error}")
    if order.ranges is None:
        _hold(context, order, reply.content)
    reply.content = content
    return reply


def _encode(content: RecordDict, model: Arrays, order: Order) -> RecordDict:
    """A copy of a reply's content, with what the order asks for in place of the model."""
    started = time.perf_counter()
    if len(content.array_records) != 1:
        raise ValueError(f"the reply must hold one ArrayRecord, not {len(content.array_records)}")
    [(key, record)] = content.array_records.items()
    local, layout = _to_numpy(record), order.layout
    if order.ranges is None:
        layout = own if (own := layout_of(local, model)) != layout_of(model, model) else None
    elif layout is None:
        local = {**model, **local}  # without a survey, an array that is left out counts as unchanged
    payload = Payload(model, order.payload, order.side_pattern, layout)
    payload.check(local)
    arrays = {MAGNITUDES: Array(magnitudes(payload.values(local), order.range_rule))}
    facts: dict[str, Any] = {"layout": layout}
    if order.ranges is not None:
        weight = order.weight(_examples(content, order.examples_key))
        signal, facts = _signal(payload, local, order, order.ranges, weight)
        arrays |= signal
    receipt = Receipt(
        round=order.round,
        position=order.position,
        checksum=protocol.checksum([arrays[MAGNITUDES].data]),
        transmit_seconds=time.perf_counter() - started,
        **facts,
    )
    return RecordDict({**content, key: ArrayRecord(arrays), RECORD: ConfigRecord({TEXT: receipt.to_json()})})


def _signal(
    payload: Payload, local: Arrays, order: Order, ranges: list[float], weight: float
) -> tuple[dict[str, Array], dict[str, float]]:
    """The arrays of a transmission, and what clipping took from it."""
    trigger = Trigger.from_json(str(order.trigger))
    arrays = {SIDE: Array(payload.pack_side(local)), EXACT: Array(payload.exact(local, weight))}
    if order.range_rule == "rms":
        arrays[PEAKS] = Array(magnitudes(payload.values(local), "per-tensor"))
    if order.own_factor:
        ranges = (order.own_factor * weight * magnitudes(payload.values(local), order.range_rule)).tolist()
    values, facts = payload.pack(local, ranges, weight), {}
    if is_clipped(order.range_rule, trigger.analog):
        facts["update_energy"] = weight**2 * sum(float(np.square(own).sum()) for own in payload.values(local, "update"))
        if clipped := int(np.count_nonzero(np.abs(values) > 1)):
            facts |= {"clipped": clipped, "clipped_energy": payload.energy_beyond(local, ranges, weight)}
            np.clip(values, -1, 1, out=values)
    return arrays | transmit_as_arrays(values, trigger, order.slot, (order.seed, order.device, order.round)), facts


def _is_inside_local_privacy() -> bool:
    """That mod would fail only after the training, with an error that Flower does not deliver."""
    return any(frame.f_code is LocalDpMod.__call__.__code__ for frame, _ in traceback.walk_stack(None))


def _examples(content: RecordDict, key: str) -> float:
    for metrics in content.metric_records.values():
        if isinstance(examples := metrics.get(key), int | float):
            return examples
    raise ValueError(f"the reply needs a MetricRecord with the number {key!r}, as for FedAvg")


def _hold(context: Context, order: Order, content: RecordDict) -> None:
    """Keep a trained reply until the server has chosen the ranges, so that the device trains only once."""
    for key, record in content.items():
        context.state[f"{_HELD}/{order.token}/{key}"] = record


def _release(context: Context, order: Order) -> RecordDict:
    """Take back what `_hold` kept for this order's survey, and discard anything older."""
    held = {key: context.state.pop(key) for key in list(context.state) if key.startswith(f"{_HELD}/")}
    prefix = f"{_HELD}/{order.token}/"
    return RecordDict({key.removeprefix(prefix): held[key] for key in held if key.startswith(prefix)})


def _to_numpy(record: ArrayRecord) -> dict[str, np.ndarray]:
    return {name: array.numpy() for name, array in record.items()}


def _refuse(message: Message, reason: str) -> Message:
    return Message(Error(ErrorCode.MOD_FAILED_PRECONDITION, reason), reply_to=message)
