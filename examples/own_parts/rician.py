"""A channel: a line of sight that stays with each device, and scattering that changes from frame to frame."""

import numpy as np

from aircomp_phy import ChannelRequest, Channels


def rician(request: ChannelRequest, k_factor: float = 4.0) -> Channels:
    """``k_factor`` is the power of the line of sight over that of the scattering."""
    line_of_sight = np.exp(2j * np.pi * request.uniform(lasting=True))
    gains = (np.sqrt(k_factor) * line_of_sight + request.gaussian()) / np.sqrt(k_factor + 1)
    return request.arriving(gains)
