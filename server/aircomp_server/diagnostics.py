"""Words for what a round lost, each with its remedy."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from aircomp_phy import LinkSettings
from aircomp_phy.update.payload import Payload

from .average import Average

RUINOUS_SUM_BER = 0.05
_HEAVY_CLIPPING = 0.1
_NAMES_SHOWN = 3
_LEARNED = re.compile(r"\.(weight|bias)$")
"""PyTorch's names for a layer's parameters, which may take either sign."""
_AGAINST_CLIPPING = {
    "per-tensor": "the ranges come from the round before, and survey=True takes them from the present one",
    "rms": "raise range_sigmas, or set range to per-tensor",
    "fixed": "set range to per-tensor",
}


def commonest_cause(dropped: Mapping[int, str]) -> str:
    """Why a round had no usable reply."""
    reasons = list(dropped.values())
    return max(reasons, key=reasons.count) if reasons else "no device that replied has any examples"


class Diagnostics:
    """Watches one run. Each array that turns negative is named once."""

    def __init__(self, link: LinkSettings) -> None:
        self._link = link
        self._signed: set[str] = set()

    def of_round(self, result: Average, payload: Payload) -> Iterator[str]:
        """The warnings that a round deserves. What follows a line's colon is the same for all of its kind."""
        report = result.report
        if (sum_ber := report.link["sum_ber"] or 0) > RUINOUS_SUM_BER:
            advice = "raise snr_db" + ("" if self._link.signatures else ", or set signatures=True")
            yield f"{sum_ber:.0%} of the sums of {len(report.devices)} devices were wrong: {advice}"
        drops = self._link.frame_check in ("drop", "resend")
        lost = report.link["frames_missed"] + report.link["frames_failed"] * drops
        if lost > report.link["frames"] / 2:
            yield f"{lost} of {report.link['frames']} frames were lost, and left their values unchanged: raise snr_db"
        if report.clipped_energy_share > _HEAVY_CLIPPING:
            share = report.clipped_energy_share
            yield f"Clipping took {share:.0%} of the update's energy: {_AGAINST_CLIPPING[self._link.range]}"
        if names := self._turned_negative(result, payload):
            listed = ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN} more" * (
                len(names) > _NAMES_SHOWN
            )
            yield (
                f"Values turned negative on the air in {listed}, which had none: if such an array holds variances, "
                "name it in side_pattern, so that it crosses the control channel"
            )

    def _turned_negative(self, result: Average, payload: Payload) -> list[str]:
        names = []
        for name, span in zip(payload.tensors, payload.spans(), strict=True):
            before, after = payload.model[name].ravel(), result.model[name]
            if name in self._signed or _LEARNED.search(name) or before.dtype.kind == "c":
                continue
            if not (before.min() < 0 or after.min() < 0):
                continue
            self._signed.add(name)
            if before.min() >= 0:
                step = 0 if result.true_mean is None else result.true_mean[span]
                truth = before * (payload.kind == "update") + step
                names += [name] * bool(np.min(truth) >= -1e-6 * before.max())
        return names
