"""The paper's three channels (section V-B): one path of unit gain for each device."""

import numpy as np

from ..support.reading import reads
from .channels import Channels
from .request import ARRIVAL, ChannelRequest


@reads("power-spread-db")
def bad(request: ChannelRequest) -> Channels:
    """All devices arrive on time and in phase."""
    return Channels.of_paths(request.amplitudes[..., None] + 0j)


@reads("power-spread-db")
def good(request: ChannelRequest) -> Channels:
    """All arrive on time, slot m of M with the phase pi m / M."""
    phases = np.arange(request.slots) * (np.pi / request.slots)
    return Channels.of_paths(request.amplitudes[..., None] * np.exp(1j * phases)[:, None])


@reads(*ARRIVAL)
def near_realistic(request: ChannelRequest) -> Channels:
    """Each arrives with a uniform phase, delay and carrier offset."""
    return request.arriving(np.exp(1j * request.phases)[..., None])
