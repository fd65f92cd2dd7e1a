"""What a precoding device learns of its channel from the trigger, and what it fails to correct.

The channel is reciprocal. A device hears the trigger's two long training symbols at ``snr-db``, once for each frame,
and estimates as the server does. Their noise is drawn on the subcarriers; the downlink has no waveform here.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from ..channel.channels import Channels, response_of
from ..channel.drawing import draw_channels
from ..channel.emulator import noise_power
from ..channel.population import Population
from ..frame import ofdm
from ..receiver.detection import locate
from ..receiver.estimators import fit_response
from ..settings import LinkSettings
from ..support.arrays import Complexes, Integers, Reals, power
from ..support.parts import is_own
from ..support.reading import note_read
from ..support.seeds import Draws, Stream

_BUILT_IN_DEVICES, _BUILT_IN_FRAMES, _QUANTILES = 256, 32, 8192
_ESTIMATE = ("estimator", "residual-timing")
_LATER = ("repeats", "cutoff", "vote_step", "residual_carrier")
"""Settings that act only after the estimate, so that a sweep over them draws its typical gains once."""


@dataclass(frozen=True)
class Sounding:
    """One attempt's ``channels``, as the devices find them."""

    settings: LinkSettings
    channels: Channels
    draws: Draws

    def corrected(self) -> Channels:
        """The channels that the frames meet once each device has tuned its carrier to the trigger's."""
        return dataclasses.replace(self.channels, cfo_hz=self.channels.cfo_hz * self.settings.residual_carrier)

    def estimate(self, slot: int) -> Complexes:
        """``(frames, 52)``. It lacks the share ``residual-timing`` of the delay."""
        note_read("snr-db", *_ESTIMATE)
        settings, channels = self.settings, self.channels
        missed = settings.residual_timing * channels.delays[:, slot]
        response = response_of(np.ascontiguousarray(channels.taps[:, slot])) * ofdm.delay_ramp(-missed)
        if settings.estimator == "genie":
            return response
        noise = noise_power(settings.snr_db, devices=1)
        own = dataclasses.replace(self.draws, place=(*self.draws.place, slot))
        response += own.gaussian(Stream.SOUNDING, len(ofdm.USED), noise / 2)
        if settings.estimator == "ls":
            return response
        return fit_response(locate(response[:, None], np.full(len(response), noise, np.float32)))[0][:, 0]


def typical_gains(settings: LinkSettings, population: Population) -> Reals:
    """Quantiles of the estimated power gains of many devices and frames. They are the same for every seed."""
    note_read(*_ESTIMATE)
    return _typical_gains(_until_estimate(settings), population if is_own(settings.channel) else None)


def mean_gain(settings: LinkSettings, population: Population) -> float:
    """The channel's mean power gain over all devices. A built-in channel's is 1 by its definition."""
    return _mean_gain(_until_estimate(settings), population) if is_own(settings.channel) else 1.0


def _until_estimate(settings: LinkSettings) -> LinkSettings:
    return dataclasses.replace(settings, **{name: getattr(LinkSettings, name) for name in _LATER})


def _sampled_frames(population: Population) -> Integers:
    return np.arange(math.ceil(_QUANTILES / population.draws))


@functools.lru_cache(maxsize=16)
def _mean_gain(settings: LinkSettings, population: Population) -> float:
    return population.mean_gain(settings, _sampled_frames(population))


@functools.lru_cache(maxsize=16)
def _typical_gains(settings: LinkSettings, population: Population | None) -> Reals:
    """A built-in channel treats all devices alike, so it needs no ``population``."""
    if population:
        soundings = [Sounding(settings, *each) for each in population.sample(settings, _sampled_frames(population))]
    else:
        draws = Draws(0, np.arange(_BUILT_IN_FRAMES), (0, 0, 0))
        soundings = [Sounding(settings, draw_channels(settings, range(_BUILT_IN_DEVICES), draws), draws)]
    estimates = [each.estimate(slot) for each in soundings for slot in range(each.channels.taps.shape[1])]
    gains = np.sort(power(np.stack(estimates)), axis=None)
    evenly = np.linspace(0, len(gains) - 1, len(gains) // _QUANTILES * _QUANTILES).round().astype(int)
    return gains[evenly].reshape(_QUANTILES, -1).mean(axis=-1)
