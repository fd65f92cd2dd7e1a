"""From a round's contributions, through the air, to the next model and a report on how that went."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from aircomp_phy import Uplink
from aircomp_phy.update.payload import Payload
from aircomp_phy.update.ranges import pooled

from .replies import Contribution

_LEVEL_BYTES = 8


@dataclass(frozen=True)
class RoundReport:
    """How a round went.

    ``devices`` transmitted, and ``dropped`` gives the reason for each one that was drawn and did not.
    ``link`` is the link's own report, empty if nobody transmitted. ``transmit_seconds`` is the time that
    the devices took to make their waveforms, summed. Clipping touched ``clipped_share`` of the values, and took
    ``clipped_energy_share`` of the updates' sum of squares. ``nmse`` is the squared error of the mean that the
    server used, over the squared true mean. ``warnings`` are the lines that were logged about the round.
    """

    devices: list[int]
    dropped: dict[int, str]
    link: dict[str, Any] = field(default_factory=dict)
    clipped_share: float = 0.0
    side_information_bytes: int = 0
    transmit_seconds: float = 0.0
    _: KW_ONLY
    clipped_energy_share: float = 0.0
    nmse: float | None = None
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Average:
    """The next ``model``, and the ``true_mean`` of the devices' values, if they all gave theirs for measurement."""

    model: dict[str, np.ndarray]
    true_mean: np.ndarray | None
    report: RoundReport


def average(contributions: Sequence[Contribution], uplink: Uplink, devices: Sequence[int]) -> Average | None:
    """``devices`` lists all that were drawn, by position. None if no contribution has any weight."""
    weights = [each.order.weight(each.examples) for each in contributions]
    if not sum(weights):
        return None
    order, payload = contributions[0].order, contributions[0].payload
    ranges = order.ranges or []
    if order.own_factor:
        reports = [weight * each.magnitudes for weight, each in zip(weights, contributions, strict=True)]
        ranges = (order.own_factor * pooled(reports, order.range_rule)).tolist()
    signals = {each.order.position: each.signal for each in contributions}
    result = uplink.aggregate(signals, seed=(order.seed, order.round), device_ids=devices, sections=payload.sizes)
    result = uplink.confine(result, payload.spread(np.dot(weights, [each.peaks for each in contributions]), ranges))
    mean, unheard = result.total / sum(weights), 1 - result.heard / len(signals)
    arrays = payload.unpack(mean, unheard, ranges)
    arrays |= payload.average_side([each.side for each in contributions], weights)

    exact = [each.exact for each in contributions if each.exact is not None]
    true_mean = sum(exact, np.zeros(payload.size)) / sum(weights) if len(exact) == len(signals) else None
    receipts = [each.receipt for each in contributions]
    energy, lost = sum(each.update_energy for each in receipts), sum(each.clipped_energy for each in receipts)
    levels = uplink.reported_levels(len(payload.tensors)) * _LEVEL_BYTES * len(signals)
    report = RoundReport(
        devices=[each.order.device for each in contributions],
        dropped={},
        link=result.report.to_dict(),
        clipped_share=sum(each.clipped for each in receipts) / max(len(signals) * payload.size, 1),
        side_information_bytes=sum(each.side_bytes for each in contributions) + levels,
        transmit_seconds=sum(each.transmit_seconds for each in receipts),
        clipped_energy_share=min(lost / energy, 1.0) if energy else 0.0,
        nmse=_nmse(payload, arrays, true_mean),
    )
    return Average({name: arrays[name] for name in payload.model}, true_mean, report)


def step_towards(model: dict[str, np.ndarray], mean: dict[str, np.ndarray], rate: float) -> dict[str, np.ndarray]:
    """``w + rate * (mean - w)``, as in FedOpt (arXiv:2003.00295). Side information stays as in ``mean``."""
    if rate == 1:
        return mean
    tensors = Payload(model, "update").tensors
    return mean | {name: np.asarray(model[name] + rate * (mean[name] - model[name])) for name in tensors}


def _nmse(payload: Payload, arrays: dict[str, np.ndarray], true_mean: np.ndarray | None) -> float | None:
    if true_mean is None or not 0 < (energy := float(np.square(true_mean).sum())) < np.inf:
        return None
    pairs = zip(payload.values(arrays), payload.spans(), strict=True)
    return sum(float(np.square(used - true_mean[span]).sum()) for used, span in pairs) / energy
