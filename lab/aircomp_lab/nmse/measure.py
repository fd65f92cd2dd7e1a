"""One NMSE: Gaussian values or real updates, scaled as in a surveyed round, through a scheme and the air."""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special

from aircomp_phy import LinkReport, LinkSettings
from aircomp_phy.preflight import check_link
from aircomp_phy.round.local import States, send_values
from aircomp_phy.round.outcome import Outcome, RoundReport
from aircomp_phy.round.server import Server
from aircomp_phy.settings import MAX_DEVICES, ROUNDS, SEED, STRATEGY
from aircomp_phy.support.errors import SettingError
from aircomp_phy.support.parts import Value, is_own
from aircomp_phy.support.schema import field_of, setting, storable
from aircomp_phy.uplink.link import link_of, needs_of
from aircomp_phy.uplink.usage import ignored_keys
from aircomp_server.summary import AIRTIMES

from ..error_rates.intervals import as_trials
from .updates import Shapes, UpdateSettings, estimated_total, real_updates, sampled, sampled_shapes, shapes_of

_RMS = 0.2  # so that a fixed range of 1 holds five of them
_FLOOR_DB = -300.0


@dataclass(frozen=True, kw_only=True)
class NmseSettings(UpdateSettings, LinkSettings):
    """The link's settings, and how much to send."""

    strategy: str = field_of(STRATEGY)
    devices: int = setting(2, "Devices that send. See group-size.", low=1, high=MAX_DEVICES)
    values: int = setting(
        264_000, "Gaussian values that each device sends.", low=1, high=50_000_000, when=lambda s: not s.updates
    )
    target_nmse_db: float = setting(
        0.0,
        "Find the least bits, or repeats of an uncoded scheme, that reach this NMSE. 0 takes them as they are set.",
        low=-100,
        high=0,
        since=3,
    )
    rounds: int = field_of(ROUNDS)
    seed: int = field_of(SEED)

    _never_read = frozenset({"payload", "scheduler", "statistics"})

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.error_feedback:
            raise SettingError("error-feedback needs the rounds of a run, and an NMSE has no next update to add to")
        check_link(self, self.strategy, self.devices)

    def shapes(self) -> Shapes:
        """The shapes of the tensors that a device sends. This reads the updates' file, or fetches a scenario's data."""
        if not self.updates:
            return {"values": (self.values,)}
        return sampled_shapes(shapes_of(self, self.devices, self.seed), self.updates_share)

    def stored(self) -> dict[str, Value]:
        """These settings as a result holds them."""
        return storable(self.to_config())

    def idle_keys(self) -> set[str]:
        """The settings that cannot change the result."""
        idle = {*ignored_keys(self.strategy, self)}
        if self.target_nmse_db and not is_own(self.strategy):
            idle.add("bits" if needs_of(self).coded else "repeats")
        return idle


def measure_nmse(settings: NmseSettings) -> dict[str, Any]:
    """``nmse`` is the squared error of the mean that the server would use, over the squared true mean."""
    server = Server(link_of(settings), settings.seed, seed_of_round_1=0)
    values, shapes, scale = _values_of(settings)
    true_total, states = values.sum(axis=0, dtype=np.float64), States()
    starts = np.arange(0, values.shape[1], server.link.trigger(1, 1).values_per_frame)
    errors, reports = np.empty((settings.rounds, len(starts))), list[RoundReport]()
    for index in range(settings.rounds):
        outcome = send_values(server, values, index + 1, states=states, shapes=shapes)
        total = estimated_total(outcome.average, settings.devices) if outcome.average else 0
        errors[index] = np.add.reduceat((total - true_total) ** 2, starts)
        reports.append(replace(outcome.report, link=_scaled(outcome, scale)))
    if not any(each.devices or each.unreached for each in reports):
        raise SettingError(f"scheme {server.link.name} gave no mean: {outcome.cause}")
    energies = np.tile(np.add.reduceat(true_total**2, starts), (settings.rounds, 1))
    nmse, low, high = _ratio_with_interval(*(as_trials(each, server.link.settings) for each in (errors, energies)))
    costs = _means([{key: each.link[key] for key in (*AIRTIMES, "energy", "sum_ber")} for each in reports])
    numbers = _means([each.numbers for each in reports])
    return {
        "strategy": settings.strategy,
        "snr_db": settings.snr_db,
        "nmse": nmse,
        "nmse_low": low,
        "nmse_high": high,
        "nmse_db": decibels(nmse),
        **costs,
        **_frame_losses(reports, settings.devices),
        **({"numbers": numbers} if numbers else {}),
        "given": server.link.given(),
        "fixed_settings": storable(server.link.needs.fixed),
        "settings": settings.stored(),
    }


def _values_of(settings: NmseSettings) -> tuple[np.ndarray, Shapes | None, float]:
    """Each device's row, the tensors in it, and how many times longer the whole update is."""
    if settings.updates:
        whole, shapes = real_updates(settings, settings.devices, settings.seed)
        rows = sampled(whole, shapes, settings.updates_share)
        return rows, sampled_shapes(shapes, settings.updates_share), whole.size / rows.size
    random = np.random.default_rng(settings.seed)
    return random.standard_normal((settings.devices, settings.values), np.float32) * _RMS, None, 1


def _scaled(outcome: Outcome, scale: float) -> dict[str, Any]:
    """The link's report, with the costs of an update that is ``scale`` times as long."""
    link = outcome.report.link or LinkReport().to_dict()
    frames, overhead = link["airtime_seconds"], outcome.overhead_of_frames_seconds
    growing = {"airtime_seconds": frames, "overhead_seconds": overhead, "total_airtime_seconds": frames + overhead}
    return link | {key: link[key] + (scale - 1) * each for key, each in (growing | {"energy": link["energy"]}).items()}


def decibels(ratio: float) -> float:
    """JSON has no infinity, so no error at all is -300 dB."""
    return 10 * math.log10(ratio) if ratio else _FLOOR_DB


def _frame_losses(reports: Sequence[RoundReport], devices: int) -> dict[str, float]:
    """For digital frames, the share that stayed wrong, and the share of the devices that no rate reached."""
    if not any(each.link["decoders"] or each.unreached for each in reports):
        return {}
    wrong, frames = (sum(each.link[key] for each in reports) for key in ("frame_errors", "frames"))
    unreached = statistics.fmean(len(each.unreached) / devices for each in reports)
    return {"frame_error_rate": wrong / max(frames, 1), "unreached_share": unreached}


def _means(rounds: Sequence[Mapping[str, float | None]]) -> dict[str, float | None]:
    """The mean of each number, over the rounds that have it."""
    keys = dict.fromkeys(key for each in rounds for key in each)
    known = {key: [number for each in rounds if (number := each.get(key)) is not None] for key in keys}
    return {key: statistics.fmean(numbers) if numbers else None for key, numbers in known.items()}


def _ratio_with_interval(errors: np.ndarray, energies: np.ndarray) -> tuple[float, float | None, float | None]:
    """The summed errors over the summed energies, and its 95% interval on a log scale, from independent trials."""
    ratio, trials = float(errors.sum() / energies.sum()), len(errors)
    if trials < 2 or not ratio:
        return ratio, None, None
    spread = np.std(errors - ratio * energies, ddof=1) * math.sqrt(trials) / errors.sum()
    factor = math.exp(scipy.special.stdtrit(trials - 1, 0.975) * spread)
    return ratio, ratio / factor, ratio * factor
