"""The airtime of a round's control channel: what devices say beside their frames, and what the server broadcasts."""

from collections.abc import Mapping

from ..access.overhead import message_seconds, polling_seconds, rate_at
from ..support.arrays import Arrays, Reals
from .protocol import MAGNITUDES
from .replies import Answer
from .survey import NUMBER_BYTES, survey_bytes


def control_seconds(
    reports: Mapping[int, Answer], answers: Mapping[int, Answer], ranges: int, told: int, levels: int, snrs: Reals
) -> float:
    """The server polls for any ``reports``, broadcasts so many ``ranges``, and polls for the side information.

    The compressor has ``told`` them so many bytes before, and a sender adds so many of `Air.levels`.
    Devices and their ``snrs`` go by position.
    """
    reported = polling_seconds((_report_bytes(each), snrs[position]) for position, each in reports.items())
    beside = polling_seconds((_side_bytes(each, levels), snrs[position]) for position, each in answers.items())
    range_bytes = next(iter(answers.values())).reply.arrays[MAGNITUDES].itemsize
    return message_seconds(told) + reported + message_seconds(ranges * range_bytes) + beside


def model_broadcast_seconds(model: Arrays, snrs: Reals) -> float:
    """At the rate that the weakest device can take."""
    return message_seconds(sum(array.nbytes for array in model.values()), rate_at(snrs.min()))


def _report_bytes(answer: Answer) -> int:
    """A survey's ranges are broadcast once, and not to each device."""
    surveyed = survey_bytes([answer]) - answer.reply.arrays[MAGNITUDES].nbytes if answer.request.surveys else 0
    return surveyed + sum(array.nbytes for array in answer.report.values())


def _side_bytes(answer: Answer, levels: int) -> int:
    has_scale = answer.signal is not None and answer.signal.rms is not None
    return answer.side_bytes + levels + NUMBER_BYTES * has_scale if answer.signal else 0
