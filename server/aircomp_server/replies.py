"""Reading a device's reply. Whatever is malformed raises ValueError here, before it can reach the air."""

import io
import math
from dataclasses import dataclass

import numpy as np
from flwr.app import Array, Message, RecordDict

from aircomp_phy import Transmission, Trigger
from aircomp_phy.update.payload import Payload
from aircomp_phy.update.protocol import (
    EXACT,
    MAGNITUDES,
    MOD_ORDER,
    PEAKS,
    RECORD,
    SIDE,
    TEXT,
    Order,
    Receipt,
    checksum,
)

_LARGEST_MAGNITUDE = float(np.finfo(np.float32).max)
_REASON_LENGTH = 300


@dataclass(frozen=True)
class Answer:
    """What one device said, to a survey or beside its signal. ``records`` are the app's own, such as its metrics."""

    order: Order
    receipt: Receipt
    payload: Payload
    magnitudes: np.ndarray
    examples: float
    records: RecordDict


@dataclass(frozen=True)
class Contribution(Answer):
    """What one device added to a round. ``exact`` reaches measurements only."""

    signal: Transmission
    side: dict[str, np.ndarray]
    peaks: np.ndarray
    side_bytes: int
    exact: np.ndarray | None


def read_reply(reply: Message, order: Order, payload: Payload) -> Answer:
    """Check a reply against the order that it answers. Unless that is a survey, it is a `Contribution`."""
    if reply.has_error():
        raise ValueError(describe_error(reply))
    content = reply.content
    if RECORD not in content.config_records or len(content.array_records) != 1:
        raise ValueError("the reply holds no transmission")
    receipt = Receipt.from_json(content[RECORD].get(TEXT))
    if receipt.round != order.round:
        raise ValueError(f"the reply is for round {receipt.round}, not {order.round}")
    if receipt.position != order.position:
        raise ValueError(f"the reply is for slot {receipt.position}, not {order.position}")
    if order.ranges is None and receipt.layout is not None:
        payload = Payload(payload.model, order.payload, order.side_pattern, receipt.layout)

    [(key, record)] = content.array_records.items()
    arrays = {name: _view(name, array) for name, array in record.items()}
    changed = MAGNITUDES not in record or checksum([record[MAGNITUDES].data]) != receipt.checksum
    try:
        magnitudes = _levels(MAGNITUDES, arrays, payload)
    except ValueError as error:
        raise ValueError(f"{error}; {MOD_ORDER}" if changed else str(error)) from None
    if changed:
        raise ValueError(f"the transmission was changed after it was made; {MOD_ORDER}")
    records = RecordDict({name: record for name, record in content.items() if name not in (key, RECORD)})
    answer = Answer(order, receipt, payload, magnitudes, _examples(content, order.examples_key), records)
    return answer if order.ranges is None else _contribution(answer, arrays)


def _contribution(answer: Answer, arrays: dict[str, np.ndarray]) -> Contribution:
    order, payload = answer.order, answer.payload
    side, exact = arrays.get(SIDE, np.empty(0)), arrays.get(EXACT)
    if exact is not None and (exact.shape, exact.dtype) != ((payload.size,), np.float32):
        raise ValueError(f"{EXACT} must be {payload.size} float32 numbers")
    peaks = [_levels(PEAKS, arrays, payload)] if order.range_rule == "rms" else []
    return Contribution(
        **vars(answer),
        signal=Transmission.from_arrays(arrays, Trigger.from_json(str(order.trigger))),
        side=payload.unpack_side(side),
        peaks=peaks[0] if peaks else answer.magnitudes,
        side_bytes=sum(each.nbytes for each in (side, answer.magnitudes, *peaks)),
        exact=exact,
    )


def describe_error(reply: Message) -> str:
    """An error reply's cause in one line: the last, where the reason is a traceback."""
    lines = [line.strip() for line in (reply.error.reason or "").splitlines() if line.strip()]
    return f"error {reply.error.code}: {''.join(lines[-1:])[:_REASON_LENGTH]}"


def _levels(name: str, arrays: dict[str, np.ndarray], payload: Payload) -> np.ndarray:
    levels = arrays.get(name, np.empty(0, bool))
    if levels.dtype != np.float64 or levels.shape != (len(payload.tensors),):
        raise ValueError(f"{name} must be {len(payload.tensors)} float64 numbers")
    if not ((levels >= 0) & (levels <= _LARGEST_MAGNITUDE)).all():
        raise ValueError(f"{name} must be finite and not negative")
    return levels


def _view(name: str, array: Array) -> np.ndarray:
    """`Array.numpy` without its copy, which would double a waveform's memory. The result is read-only."""
    stream = io.BytesIO(array.data)
    try:
        np.lib.format.read_magic(stream)
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
        flat = np.frombuffer(array.data, dtype, offset=stream.tell())
        return flat.reshape(shape, order="F" if fortran_order else "C")
    except ValueError:
        raise ValueError(f"{name} is not a whole NumPy array") from None


def _examples(content: RecordDict, key: str) -> float:
    counts = [metrics.get(key) for metrics in content.metric_records.values()]
    if len(counts) != 1 or not isinstance(counts[0], int | float) or not 0 <= counts[0] < math.inf:
        raise ValueError(f"the reply needs one MetricRecord with the count {key!r}, as for FedAvg")
    return counts[0]
