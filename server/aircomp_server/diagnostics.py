"""Words for what a round lost, each with its remedy."""

import re
from collections.abc import Iterator

import numpy as np

from aircomp_phy import LinkSettings
from aircomp_phy.round.outcome import Average, RoundReport

RUINOUS_SUM_BER = 0.05
_HEAVY_CLIPPING = 0.1
_NAMES_SHOWN = 3
_LEARNED = re.compile(r"\.(weight|bias)$")
"""PyTorch's names for a layer's parameters, which may take either sign."""
_REMEDIES = {  # in a Flower app of a user's own, and in a scenario
    "snr": ("raise snr_db", "raise snr-db"),
    "power": ("raise power_dbm", "raise power-dbm"),
    "signatures": (", or set signatures=True", ", or set signatures=true"),
    "per-tensor": (
        "the ranges come from the round before, and survey=True takes them from the present one",
        "the ranges come from the round before, so lower learning-rate, or set range=rms with a large range-sigmas",
    ),
    "rms": ("raise range_sigmas, or set range to per-tensor", "raise range-sigmas, or set range=per-tensor"),
    "fixed": ("set range to per-tensor", "set range=per-tensor"),
    "variances": ("name it in side_pattern", "end its name in running_var"),
}


class Diagnostics:
    """Watches one run, and names the remedies that its user has. Each array that turns negative is named once."""

    def __init__(self, link: LinkSettings, *, in_scenario: bool) -> None:
        self._link, self._remedies = link, {key: both[in_scenario] for key, both in _REMEDIES.items()}
        if link.has_cell:
            self._remedies["snr"] = self._remedies["power"]
        self._signed: set[str] = set()

    def of_round(self, report: RoundReport, result: Average) -> Iterator[tuple[str, str]]:
        """The kind and the line of each warning that a round deserves."""
        remedies = self._remedies
        yield from result.warnings.items()
        if (sum_ber := report.link["sum_ber"] or 0) > RUINOUS_SUM_BER:
            advice = remedies["snr"] + ("" if self._link.signatures else remedies["signatures"])
            yield "wrong sums", f"{sum_ber:.0%} of the sums of {len(report.devices)} devices were wrong: {advice}"
        drops = self._link.frame_check in ("drop", "resend")
        lost, frames = report.link["frames_missed"] + report.link["frames_failed"] * drops, report.link["frames"]
        if lost > frames / 2:
            yield (
                "lost frames",
                f"{lost} of {frames} frames were lost, and left their values unchanged: {remedies['snr']}",
            )
        if (share := report.clipped_energy_share) > _HEAVY_CLIPPING:
            yield "clipping", f"Clipping took {share:.0%} of the update's energy: {remedies[self._link.range]}"
        if report.unreached:
            listed = ", ".join(map(str, report.unreached))
            yield "unreached", f"No rate reaches device {listed}, so the mean lacks its update: {remedies['snr']}"
        if report.turned_down:
            count, least = len(report.turned_down), min(report.turned_down.values())
            yield "budget", f"The power budget turned {count} of the devices down, one to {least:.0%} of its power"
        if names := self._turned_negative(result):
            listed = ", ".join(names[:_NAMES_SHOWN]) + f" and {len(names) - _NAMES_SHOWN} more" * (
                len(names) > _NAMES_SHOWN
            )
            yield (
                "negative",
                (
                    f"Values turned negative on the air in {listed}, which had none: if such an array holds variances, "
                    f"{remedies['variances']}, so that it crosses the control channel"
                ),
            )

    def _turned_negative(self, result: Average) -> list[str]:
        names, payload = [], result.payload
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
