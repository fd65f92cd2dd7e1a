"""Reading a device's reply. Whatever is malformed raises ValueError here, before it can reach the air."""

import io
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from flwr.app import Array, Message, RecordDict

from aircomp_phy.update.payload import Payload
from aircomp_phy.update.protocol import MAGNITUDES, PEAKS, RECORD, SIDE, TEXT, Order, Receipt

from .links import Link

_LARGEST_MAGNITUDE = float(np.finfo(np.float32).max)
_REASON_LENGTH = 300


@dataclass(frozen=True)
class Contribution:
    """What one device added to a round. ``records`` holds the app's own records, such as its metrics."""

    order: Order
    receipt: Receipt
    signal: Any
    side: dict[str, np.ndarray]
    magnitudes: np.ndarray
    peaks: np.ndarray
    side_bytes: int
    examples: float
    records: RecordDict


def read_reply(reply: Message, order: Order, payload: Payload, link: Link) -> Contribution:
    """Check a reply against the order that it answers."""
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

    [(key, record)] = content.array_records.items()
    arrays = {name: _view(name, array) for name, array in record.items()}
    side = arrays.pop(SIDE, np.empty(0))
    names = (MAGNITUDES, PEAKS) if order.range_rule == "rms" else (MAGNITUDES,)
    levels = [_levels(name, arrays.pop(name, np.empty(0)), payload) for name in names]
    return Contribution(
        order=order,
        receipt=receipt,
        signal=None if order.ranges is None else link.read(order.position, arrays),
        side=payload.unpack_side(side),
        magnitudes=levels[0],
        peaks=levels[-1],
        side_bytes=side.nbytes + sum(each.nbytes for each in levels),
        examples=_examples(content, order.examples_key),
        records=RecordDict({name: record for name, record in content.items() if name not in (key, RECORD)}),
    )


def describe_error(reply: Message) -> str:
    """An error reply's cause in one line: the last, where the reason is a traceback."""
    lines = [line.strip() for line in (reply.error.reason or "").splitlines() if line.strip()]
    return f"error {reply.error.code}: {''.join(lines[-1:])[:_REASON_LENGTH]}"


def _levels(name: str, levels: np.ndarray, payload: Payload) -> np.ndarray:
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
