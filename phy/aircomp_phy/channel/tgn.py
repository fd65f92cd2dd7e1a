"""The indoor channels B to E of IEEE 802.11-03/940r4, for one antenna and without a line of sight."""

import numpy as np

from ..frame.ofdm import SAMPLE_RATE_HZ
from ..support.arrays import Reals
from ..support.reading import reads
from .channels import Channels, pulses_of
from .request import ARRIVAL, ChannelRequest

_PROFILES = {
    "b": (
        "0 10 20 30 40 50 60 70 80",
        "0 -5.4 -2.5 -5.88 -9.15 -12.5 -15.6 -18.7 -21.8",
    ),
    "c": (
        "0 10 20 30 40 50 60 70 80 90 110 140 170 200",
        "0 -2.1 -4.3 -6.5 -8.6 -10.8 -4.36 -6.56 -8.66 -10.86 -13.7 -15.8 -18 -20.2",
    ),
    "d": (
        "0 10 20 30 40 50 60 70 80 90 110 140 170 200 240 290 340 390",
        "0 -0.9 -1.7 -2.6 -3.5 -4.3 -5.2 -6.1 -6.9 -7.8 -4.63 -7.22 -9.82 -12.42 -13.65 -17.95 -22.34 -26.7",
    ),
    "e": (
        "0 10 20 30 50 80 110 140 180 230 280 330 380 430 490 560 640 730",
        "-2.6 -3 -3.5 -3.9 0.07 -1.23 -2.53 -3.83 -3.35 -5.54 -7.64 -9.86 -12.04 -14.21 -15.33 -18.34 -20.7 -24.6",
    ),
}
"""Each path's delay in ns, and its power in dB with the clusters added up."""


def profile(model: str) -> tuple[Reals, Reals]:
    """The paths' delays in ns, and their mean powers, which add up to 1."""
    delays_ns, levels_db = (np.array(row.split(), float) for row in _PROFILES[model])
    powers = 10 ** (levels_db / 10)
    return delays_ns, powers / powers.sum()


def _fading(request: ChannelRequest, model: str) -> Channels:
    """Independent Rayleigh paths. They lie on a grid of 10 ns, so most fall between samples."""
    delays_ns, powers = profile(model)
    gains = request.gaussian(len(powers)) * np.sqrt(powers) * request.amplitudes[..., None]
    pulses = pulses_of(request.delays[..., None] + delays_ns * SAMPLE_RATE_HZ / 1e9)
    return Channels((gains[..., None] * pulses).sum(axis=2).astype(np.complex64), request.delays, request.cfo_hz)


@reads(*ARRIVAL)
def tgn_b(request: ChannelRequest) -> Channels:
    """Model B, with an RMS delay spread of 16 ns."""
    return _fading(request, "b")


@reads(*ARRIVAL)
def tgn_c(request: ChannelRequest) -> Channels:
    """Model C, with an RMS delay spread of 33 ns."""
    return _fading(request, "c")


@reads(*ARRIVAL)
def tgn_d(request: ChannelRequest) -> Channels:
    """Model D, with an RMS delay spread of 50 ns."""
    return _fading(request, "d")


@reads(*ARRIVAL)
def tgn_e(request: ChannelRequest) -> Channels:
    """Model E, with an RMS delay spread of 99 ns."""
    return _fading(request, "e")
