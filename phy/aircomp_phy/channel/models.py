"""The channel models: for each frame and slot, an impulse response and a carrier offset (equation 2)."""

from dataclasses import dataclass

import numpy as np
import scipy.special

from ..frame.ofdm import SAMPLE_RATE_HZ
from ..settings import LinkSettings
from ..support.arrays import Complexes, Reals
from ..support.seeds import Draws, Stream

PRECURSOR = 8
"""Taps before delay 0, which the interpolator of a fractional delay needs."""
_KAISER_BETA = 4.5
_WEAKEST_TAP = 1e-4


def noise_power(snr_db: float, devices: int) -> float:
    """The noise power on a subcarrier when ``devices`` arrive with unit power each.

    This is the one place where an SNR becomes a noise power.

    >>> noise_power(10, devices=2)
    0.2
    """
    return devices / 10 ** (snr_db / 10)


@dataclass(frozen=True)
class Channels:
    """The true channels of some frames. Only the emulator, measurements and genies may see them.

    ``taps`` is ``(frames, slots, length)``, with tap ``i`` at a delay of ``i - PRECURSOR`` samples. ``delays``
    (of the first path, in samples) and ``cfo_hz`` are ``(frames, slots)``.
    """

    taps: Complexes
    delays: Reals
    cfo_hz: Reals

    @classmethod
    def of_paths(cls, paths: Complexes, delays: Reals, cfo_hz: Reals) -> "Channels":
        """Build from ``(frames, slots, paths)`` gains, one sample apart, the first of which comes at ``delays``."""
        pulses = _pulses(delays)
        taps = np.zeros((*delays.shape, pulses.shape[-1] + paths.shape[-1] - 1), np.complex64)
        for path in range(paths.shape[-1]):
            taps[..., path : path + pulses.shape[-1]] += paths[..., path, None] * pulses
        return cls(taps, delays, cfo_hz)


def _pulses(delays: Reals) -> Reals:
    """The taps that delay a signal: a single one for a whole number of samples, else a Kaiser-windowed sinc."""
    offsets = np.arange(-PRECURSOR, int(delays.max(initial=0)) + PRECURSOR + 1) - delays[..., None]
    pulses = (offsets == 0).astype(np.float64)
    between = (offsets % 1 != 0) & (np.abs(offsets) < PRECURSOR)
    near = offsets[between]
    window = scipy.special.i0(_KAISER_BETA * np.sqrt(1 - (near / PRECURSOR) ** 2))
    pulses[between] = np.sinc(near) * window / scipy.special.i0(_KAISER_BETA)
    return pulses


def delay_profile(delay_spread_ns: float) -> Reals:
    """The mean power of paths one sample apart: exponential, with this RMS delay spread, and 1 in all."""
    spread = delay_spread_ns * 1e-9 * SAMPLE_RATE_HZ
    ratio = (2 * spread / (1 + np.sqrt(1 + 4 * spread**2))) ** 2
    if ratio < _WEAKEST_TAP:
        return np.ones(1)
    profile = ratio ** np.arange(np.ceil(np.log(_WEAKEST_TAP) / np.log(ratio)) + 1)
    return profile / profile.sum()


def draw_channels(settings: LinkSettings, slots: int, draws: Draws) -> Channels:
    """Draw each frame's channels. Every slot's mean power is 1."""
    phase, delay, offset, level = draws.uniform(Stream.CHANNELS, 4 * slots).reshape(-1, slots, 4).transpose(2, 0, 1)
    powers = 10 ** ((level - 0.5) * settings.power_spread_db / 10)
    half_span = settings.power_spread_db * np.log(10) / 20
    amplitudes = np.sqrt(powers / (np.sinh(half_span) / half_span if half_span else 1))[..., None]

    if settings.channel in ("good", "bad"):
        phases = np.arange(slots) * (np.pi / slots if settings.channel == "good" else 0)
        still = np.zeros_like(delay)
        return Channels.of_paths(amplitudes * np.exp(1j * phases)[:, None], still, still)

    if settings.channel == "multipath":
        profile = delay_profile(settings.delay_spread_ns)
        paths = draws.gaussian(Stream.PATHS, slots * len(profile)).reshape(*phase.shape, -1) * np.sqrt(profile)
    else:
        paths = np.exp(2j * np.pi * phase)[..., None]
    latest = settings.max_delay
    delays = delay * latest if settings.fractional_delays else np.floor(delay * (latest + 1))
    return Channels.of_paths(amplitudes * paths, delays, (2 * offset - 1) * settings.max_cfo_hz)
