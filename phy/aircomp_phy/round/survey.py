"""What the server concludes from a survey of the devices, and what the survey costs."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping

from .protocol import MAGNITUDES
from .replies import Answer

NUMBER_BYTES = 8


def agreeing(answers: Mapping[int, Answer], dropped: dict[int, str]) -> dict[int, Answer]:
    """The devices that trained the same arrays as most devices did.

    How each other device differs goes into ``dropped``.

    In a tie, the devices with the global model's arrays win.
    """
    votes = Counter(map(_arrays, answers.values()))
    usual = _arrays(max(answers.values(), key=lambda each: (votes[_arrays(each)], each.reply.layout is None)))
    odd = {each.request.device: min(_arrays(each) ^ usual)[0] for each in answers.values() if _arrays(each) != usual}
    dropped |= {device: f"its model and the other devices' differ in the array {name}" for device, name in odd.items()}
    return {position: each for position, each in answers.items() if each.request.device not in odd}


def survey_bytes(answers: Iterable[Answer]) -> int:
    """What a survey put on the control channel: each device's magnitudes, count and layout, and its ranges in reply."""
    return sum(
        2 * each.reply.arrays[MAGNITUDES].nbytes
        + NUMBER_BYTES
        + (0 if each.reply.layout is None else len(json.dumps(each.reply.layout)))
        for each in answers
    )


def _arrays(answer: Answer) -> frozenset[tuple[str, tuple[int, ...], bool, bool]]:
    payload = answer.payload
    on_air = set(payload.tensors)
    return frozenset(
        (name, array.shape, array.dtype.kind == "c", name in on_air) for name, array in payload.model.items()
    )
