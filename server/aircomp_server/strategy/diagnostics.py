"""Warnings about what the link lost, each with the settings that would help. Runs and commands share the advice."""

import math
import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from aircomp_phy import LinkSettings
from aircomp_phy.config.parts import Value, is_own
from aircomp_phy.config.schema import as_typed
from aircomp_phy.decoders.choice import NO_CHOICE
from aircomp_phy.preflight import warn_of_padding
from aircomp_phy.round.outcome import Average, Outcome, RoundReport
from aircomp_phy.update.payload import NOT_FINITE
from aircomp_phy.uplink.link import Link, needs_signatures

RUINOUS_SUM_BER = 0.05
_AMPLE_SNR_DB = 40
"""Frames that fail at this SNR do not fail for the noise."""
_HEAVY_CLIPPING = 0.1
_NAMES_SHOWN = 3
_LEARNED = re.compile(r"\.(weight|bias)$")
"""PyTorch's names for a layer's parameters, which may take either sign."""
_AS_BAD_AS_NOTHING = 0.9
"""An NMSE within half a decibel of that of a mean of zeros."""
_REMEDIES = {  # in a user's Flower app, and in a scenario
    "per-tensor": (
        "the ranges come from the round before, and survey=True takes them from the present one",
        "the ranges come from the round before, and survey=true takes them from the present one",
    ),
    "rms": ("raise range_sigmas, or set range to per-tensor", "raise range-sigmas, or set range=per-tensor"),
    "fixed": ("set range to auto", "set range=auto"),
    "diverged": ("lower the learning rate", "lower learning-rate"),
    "variances": ("name it in side_pattern", "end its name in running_var"),
}


def _warn_of_new_arrays(model: Collection[str], mean: Collection[str]) -> list[str]:
    """A warning if the replies have arrays that the global ``model`` lacks, as when a wrapper renames them."""
    new = [name for name in mean if name not in model]
    if not new:
        return []
    line = f"The replies hold {_listed(new)}, which the global model lacks, so whole weights cross the air as updates"
    missing = [name for name in model if name not in mean]
    return [f"{line}. They lack {_listed(missing)}: reply under the names that arrived" if missing else line]


def warn_of_no_reply(number: int, cause: str) -> str:
    return f"Round {number} had no usable reply, and leaves the model as it was: {cause}"


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:_NAMES_SHOWN])
    return f"{shown} and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else shown


def decoding_advice(link: Link, devices: int, *, in_python: bool = False, without: Collection[str] = ()) -> str:
    """What to change when the frames of so many ``devices`` fail. Settings in ``without`` are not offered."""
    changes = [change for change in helpful_changes(link, devices) if change.keys().isdisjoint(without)]
    options = [" with ".join(_spelt(key, value, in_python) for key, value in change.items()) for change in changes]
    listed = " or ".join(filter(None, [", ".join(options[:-1]), *options[-1:]]))
    if options and not link.settings.has_cell and link.settings.snr_db >= _AMPLE_SNR_DB:
        return f"set {listed}"
    more = _more_power(link.settings, in_python)
    return f"{more}, or set {listed}" if options else more


def helpful_changes(link: Link, devices: int) -> list[dict[str, Value]]:
    """The changes of settings, each an alternative to the others, that this link allows and that help it decode."""
    settings, needs = link.settings, link.needs
    if not needs.coded:
        return []
    at_once = math.ceil(devices / math.ceil(devices / link.largest_group)) if devices else 0
    is_ldpc, takes_ldpc = settings.code != "convolutional", settings.decoder in NO_CHOICE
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
        self._said_useless = False
        self.has_heard = False

    def of_round(self, number: int, outcome: Outcome, model: Collection[str] = ()) -> Iterator[tuple[str, str]]:
        """The kind and the line of each warning that a round deserves. ``model`` names its first arrays."""
        if any(reason.endswith(NOT_FINITE) for reason in outcome.report.dropped.values()):
            unless = "" if self._link.needs.exact else ", unless it converges over an ideal link"
            yield "diverged", f"Training has diverged: {self._remedies['diverged']}{unless}"
        if not outcome.average:
            yield "no reply", warn_of_no_reply(number, outcome.cause)
            return
        if not self.has_heard:
            yield from (("padding", line) for line in warn_of_padding(self._link, outcome.average.sent))
        self.has_heard = True
        yield from (("new arrays", line) for line in _warn_of_new_arrays(model, outcome.average.model))
        yield from self._of_mean(outcome.report, outcome.average)

    def _of_mean(self, report: RoundReport, result: Average) -> Iterator[tuple[str, str]]:
        remedies = self._remedies
        yield from result.warnings.items()
        sum_ber = report.link["sum_ber"] or 0
        if sum_ber > RUINOUS_SUM_BER:
            advice = self._advice(report)
            yield "wrong sums", f"{sum_ber:.0%} of the sums of {len(report.devices)} devices were wrong: {advice}"
        was_resent = self._link.needs.coded and report.link["frames_resent"] > 0
        drops = self._settings.frame_check in ("drop", "resend") or was_resent
        lost = report.link["frames_missed"] + (report.link["frames_failed"] if drops else 0)
        frames = report.link["frames"]
        if lost > frames / 2:
            advice = self._advice(report)
            yield "lost frames", f"{lost} of {frames} frames were lost, and left their values unchanged: {advice}"
        if self._clips_heavily(report):
            share, remedy = report.clipped_energy_share, remedies[self._settings.range]
            yield "clipping", f"Clipping took {share:.0%} of the update's energy: {remedy}"
        if self._is_useless(report) and not self._said_useless:
            self._said_useless = True
            error = f"its NMSE is {10 * math.log10(report.nmse or 1):.1f} dB"
            yield "useless", f"The mean is as bad as sending nothing: {error}, likely {self._likeliest_cause(report)}"
        if report.unreached:
            listed = ", ".join(map(str, report.unreached))
            yield "unreached", f"No rate reaches device {listed}, so the mean lacks its update: {self._advice(report)}"
        if report.turned_down:
            count, least = len(report.turned_down), min(report.turned_down.values())
            yield "budget", f"The power budget turned {count} of the devices down, one to {least:.0%} of its power"
        if names := self._turned_negative(result):
            advice = (
                f"if such an array holds variances, {remedies['variances']}, so that it crosses the control channel"
            )
            yield "negative", f"Values turned negative on the air in {_listed(names)}, which had none: {advice}"

    def _clips_heavily(self, report: RoundReport) -> bool:
        """The best range for few bits clips much: about half of the energy at two bits, and a quarter at three."""
        expected = 3 / 2**self._settings.bits if self._link.needs.coded and self._settings.bits > 1 else 0
        return report.clipped_energy_share > max(expected, _HEAVY_CLIPPING)

    def _is_useless(self, report: RoundReport) -> bool:
        """Devices that remember send old errors too, so that one round's NMSE says little.

        A random share multiplies the NMSE by design, with noise that averages out over the rounds. So does
        noise near an optimum, where the devices' updates cancel.
        """
        settings = self._settings
        if report.cumulative_nmse is not None and report.cumulative_nmse < _AS_BAD_AS_NOTHING / 10:
            return False
        is_sampled = settings.compressor in ("random-k", "rotated-k") and (report.gain or 0) > 0.5
        share = settings.compressor_share if is_sampled else 1
        return not self._link.remembers and share * (report.nmse or 0) >= _AS_BAD_AS_NOTHING

    def _likeliest_cause(self, report: RoundReport) -> str:
        link, settings = self._link, self._settings
        if report.link["frame_errors"] or report.link["frames_missed"] > report.link["frames"] / 2:
            return f"from frames that failed: {self._advice(report)}"
        if self._clips_heavily(report):
            return f"from clipping: {self._remedies[settings.range]}"
        if len(report.left_out) >= len(report.devices):
            return f"because {len(report.left_out)} devices were left out"
        if settings.compressor not in ("none", "rotate"):
            return f"from what compressor={settings.compressor} leaves out"
        if link.needs.coded:
            return f"from rounding to {settings.bits} bits in the range {settings.range}: raise bits"
        if link.needs.signs_only:
            return "because a vote gives only a sign"
        more = _more_power(settings, self._in_python)
        return f"from noise, or from devices that the receiver cannot tell apart: {more}, repeats or antennas"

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
                truth = before + step if payload.kind == "update" else step
                if np.min(truth) >= -1e-6 * before.max():
                    names.append(name)
        return names
