"""A rough guess at a point's work, in seconds of one core of an AMD EPYC (Zen 3).

It gives a sweep's first estimate, and weighs the points against each other. The clock corrects it from there.
"""

import math

from aircomp_phy import LinkSettings, Trigger
from aircomp_phy.settings import MAX_SLOTS
from aircomp_server.settings import RunSettings

from ..nmse.measure import NmseSettings
from .points import AnySettings

_PASS_OVER_THE_DATA = {
    ("cifar10", "shufflenet"): 150.0,
    ("cifar10", "small-cnn"): 11.0,
    **{(name, "shufflenet"): 150.0 for name in ("mnist", "fashion-mnist")},
    **{(name, "small-cnn"): 10.0 for name in ("mnist", "fashion-mnist")},
    ("digits", "shufflenet"): 3.0,
    ("digits", "small-cnn"): 0.25,
}
_EVALUATION_IN_PASSES = 0.05
_VALUES = {"shufflenet": 1.26e6, "small-cnn": 43e3}
_WAVEFORM, _PSUD, _FSJD, _SURVIVOR = 2e-4, 2e-4, 1e-3, 7e-5  # for one frame
_UNCODED_VALUES = Trigger(analog=True).values_per_frame
_CLIFF_DB = 3.5  # below it, nearly every frame is wrong and RSJD's list is full
_LS_LOSS_DB = 4.0


def expected_seconds(settings: AnySettings) -> float:
    """The work of a whole point."""
    if isinstance(settings, RunSettings):
        return settings.num_server_rounds * _round(settings)
    if isinstance(settings, NmseSettings):
        return _link(settings, settings.values, settings.devices)
    stops_early = settings.frame_errors and _above_cliff_db(settings) < 1
    frames = min(settings.frame_errors, settings.frames) if stops_early else settings.frames
    return frames * _frame(settings, settings.devices)


def _round(settings: RunSettings) -> float:
    passes = settings.local_epochs * settings.devices_per_round / settings.devices + _EVALUATION_IN_PASSES
    learning = passes * _PASS_OVER_THE_DATA.get((settings.dataset, settings.model), max(_PASS_OVER_THE_DATA.values()))
    return learning + _link(settings, _VALUES.get(settings.model, max(_VALUES.values())), settings.devices_per_round)


def _link(settings: NmseSettings | RunSettings, values: float, devices: int) -> float:
    idle, frames = settings.idle_keys(), values * settings.bits / Trigger.source_bits
    if "snr-db" in idle:
        return 0.0
    if "decoder" not in idle:
        return frames * _frame(settings, devices)
    if "bits" in idle:
        frames = (settings.repeats or 1) * math.ceil(values / _UNCODED_VALUES)
    return frames * _WAVEFORM * devices


def _frame(settings: LinkSettings, devices: int) -> float:
    room = max(_above_cliff_db(settings), 0) if math.isfinite(settings.margin) else 0
    rsjd = _SURVIVOR * max(settings.states * 10 ** (-room / 2), 2)
    decoder = {"rsjd": rsjd, "psud": _PSUD, "auto": min(rsjd, _FSJD)}.get(settings.decoder, _FSJD)
    return (_WAVEFORM + decoder) * math.ceil(devices / min(settings.group_size or MAX_SLOTS, MAX_SLOTS))


def _above_cliff_db(settings: LinkSettings) -> float:
    return settings.snr_db - _CLIFF_DB - _LS_LOSS_DB * (settings.estimator == "ls")
