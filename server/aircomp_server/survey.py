"""What the server concludes from a survey: which arrays were trained, each device's weight, and the ranges."""

import json
from collections import Counter
from collections.abc import Sequence

from .replies import Answer

_NUMBER_BYTES = 8


def agreeing(answers: Sequence[Answer]) -> tuple[list[Answer], dict[int, str]]:
    """The devices that trained the same arrays as most did, and for each other one how it differs.

    In a tie, those count that have the arrays of the global model.
    """
    votes = Counter(map(_arrays, answers))
    usual = _arrays(max(answers, key=lambda each: (votes[_arrays(each)], each.receipt.layout is None)))
    odd = {each.order.device: min(_arrays(each) ^ usual)[0] for each in answers if _arrays(each) != usual}
    reasons = {device: f"its model and the other devices' differ in the array {name}" for device, name in odd.items()}
    return [each for each in answers if each.order.device not in odd], reasons


def control_bytes(answers: Sequence[Answer]) -> int:
    """What a survey put on the control channel: each device's magnitudes, count and layout, and its ranges in reply."""
    layouts = sum(len(json.dumps(each.receipt.layout)) for each in answers if each.receipt.layout is not None)
    return layouts + sum(2 * each.magnitudes.nbytes + _NUMBER_BYTES for each in answers)


def _arrays(answer: Answer) -> frozenset[tuple[str, tuple[int, ...], bool, bool]]:
    payload = answer.payload
    on_air = set(payload.tensors)
    return frozenset(
        (name, array.shape, array.dtype.kind == "c", name in on_air) for name, array in payload.model.items()
    )
