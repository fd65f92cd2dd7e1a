"""The paper's three channels (section V-B): one path of unit gain for each device.

Under ``bad`` and ``good``, all antennas hear the same.
"""

import numpy as np

from ..support.reading import reads
from .channels import Channels
from .request import FADING, ChannelRequest


@reads("power-spread-db")
def bad(request: ChannelRequest) -> Channels:
    """All devices arrive on time and in phase."""
    return Channels.of_paths(request.amplitudes[..., None, None] * np.ones((request.antennas, 1), complex))


@reads("power-spread-db")
def good(request: ChannelRequest) -> Channels:
    """All arrive on time, slot m of M with the phase pi m / M."""
    phases = np.arange(request.slots) * (np.pi / request.slots)
    return Channels.of_paths((request.amplitudes * np.exp(1j * phases))[..., None, None].repeat(request.antennas, 2))


@reads(*FADING)
def near_realistic(request: ChannelRequest) -> Channels:
    """Each arrives with a uniform phase, delay and carrier offset, as a plane wave from a random side."""
    wave = request.plane_wave(2 * np.pi * request.uniform()[..., 0]) if request.antennas > 1 else 1
    return request.arriving((np.exp(1j * request.phases)[..., None] * wave)[..., None])
