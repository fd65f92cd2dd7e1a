"""Warnings about what the link lost, each with the settings that would help. Runs and commands share the advice."""

import math
import re
from collections.abc import Collection, Iterator

import numpy as np

from aircomp_phy import LinkSettings
from aircomp_phy.decoders.choice import NO_CHOICE
from aircomp_phy.round.outcome import Average, RoundReport
from aircomp_phy.support.parts import Value, is_own
from aircomp_phy.support.schema import as_typed
from aircomp_phy.uplink.link import Link, needs_signatures

RUINOUS_SUM_BER = 0.05
_AMPLE_SNR_DB = 40
"""Frames that fail at this SNR do not fail for the noise."""
_HEAVY_CLIPPING = 0.1
_NAMES_SHOWN = 3
_LEARNED = re.compile(r"\.(weight|bias)$")
"""PyTorch's names for a layer's parameters, which may take either sign."""
_REMEDIES = {  # in a user's Flower app, and in a scenario
    "per-tensor": (
        "the ranges come from the round before, and survey=True takes them from the present one",
        "the ranges come from the round before, so lower learning-rate, or set range=rms with a large range-sigmas",
    ),
    "rms": ("raise range_sigmas, or set range to per-tensor", "raise range-sigmas, or set range=per-tensor"),
    "fixed": ("set range to per-tensor", "set range=per-tensor"),
    "variances": ("name it in side_pattern", "end its name in running_var"),
}


def decoding_advice(link: Link, devices: int, *, in_python: bool = False, without: Collection[str] = ()) -> str:
    """What to change when the frames of so many ``devices`` fail. Settings in ``without`` are not offered."""
    changes = [change for change in helpful_changes(link, devices) if change.keys().isdisjoint(without)]
    options = [" with ".join(_spelt(key, value, in_python) for key, value in change.items()) for change in changes]
    listed = " or ".join(filter(None, [", ".join(options[:-1]), *options[-1:]]))
    if options and not link.settings.has_cell and link.settings.snr_db >= _AMPLE_SNR_DB:
        return f"set {listed}"
    return _more_power(link.settings, in_python) + f", or set {listed}" * bool(options)


def helpful_changes(link: Link, devices: int) -> list[dict[str, Value]]:
    """The changes of settings, each an alternative to the others, that this link allows and that help it decode."""
    settings, needs = link.settings, link.needs
    if not needs.coded:
        return []
    at_once = math.ceil(devices / math.ceil(devices / link.largest_group)) if devices else 0
    is_ldpc, takes_ldpc = settings.code == "ldpc", settings.decoder in NO_CHOICE
    signatures: dict[str, Value] = {}
    if at_once > 1 and not (settings.signatures or needs_signatures(settings)):
        signatures["signatures"] = True
    limits = settings.definitions()
    takes_antennas = vars(type(link.scheme)).get("uses_antennas") and not (
        is_own(settings.decoder) or is_own(settings.channel)
    )
    candidates: list[tuple[object, dict[str, Value]]] = [
        (signatures, signatures),
        (not is_ldpc and takes_ldpc, {"code": "ldpc", **signatures}),
        (settings.modulation != "bpsk", {"modulation": "bpsk"}),
        (is_ldpc and settings.code_rate != "1/2", {"code-rate": "1/2"}),
        (is_ldpc and 2 * settings.spreading <= limits["spreading"].high, {"spreading": 2 * settings.spreading}),
        (at_once > 1 and not link.adapts, {"group-size": at_once // 2}),
        (takes_ldpc and not (link.adapts or needs.burst_frames), {"rate": "auto"}),
        (takes_antennas and 2 * settings.antennas <= limits["antennas"].high, {"antennas": 2 * settings.antennas}),
    ]
    return [change for applies, change in candidates if applies and change.keys().isdisjoint(needs.fixed)]


def _more_power(settings: LinkSettings, in_python: bool) -> str:
    key = "power-dbm" if settings.has_cell else "snr-db"
    return f"raise {key.replace('-', '_') if in_python else key}"


def _spelt(key: str, value: Value, in_python: bool) -> str:
    return f"{key.replace('-', '_')}={value!r}" if in_python else f"{key}={as_typed(value)}"


class Diagnostics:
    """Watches one run, and names the remedies that its user has. Each array that turns negative is named once."""

    def __init__(self, link: Link, *, in_scenario: bool) -> None:
        self._link, self._in_python = link, not in_scenario
        self._settings = link.settings
        self._remedies = {key: both[in_scenario] for key, both in _REMEDIES.items()}
        self._signed: set[str] = set()

    def of_round(self, report: RoundReport, result: Average) -> Iterator[tuple[str, str]]:
        """The kind and the line of each warning that a round deserves."""
        remedies = self._remedies
        yield from result.warnings.items()
        if (sum_ber := report.link["sum_ber"] or 0) > RUINOUS_SUM_BER:
            advice = self._advice(report)
            yield "wrong sums", f"{sum_ber:.0%} of the sums of {len(report.devices)} devices were wrong: {advice}"
        drops = self._settings.frame_check in ("drop", "resend")
        lost, frames = report.link["frames_missed"] + report.link["frames_failed"] * drops, report.link["frames"]
        if lost > frames / 2:
            yield (
                "lost frames",
                f"{lost} of {frames} frames were lost, and left their values unchanged: {self._advice(report)}",
            )
        if (share := report.clipped_energy_share) > _HEAVY_CLIPPING:
            yield "clipping", f"Clipping took {share:.0%} of the update's energy: {remedies[self._settings.range]}"
        if report.unreached:
            listed = ", ".join(map(str, report.unreached))
            yield "unreached", f"No rate reaches device {listed}, so the mean lacks its update: {self._advice(report)}"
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

    def _advice(self, report: RoundReport) -> str:
        return decoding_advice(self._link, len(report.devices), in_python=self._in_python)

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
