"""A scheme: each device undoes its channel's phase, and leaves its amplitude alone."""

from dataclasses import dataclass

import numpy as np

from aircomp_phy import Air, Device, Scheme


@dataclass
class Cophasing(Scheme):
    """``damping`` keeps the server from dividing by a faded channel."""

    damping: float = 0.1

    shared_preamble = True
    precodes = True

    def send(self, values: np.ndarray, device: Device) -> np.ndarray:
        points = (values / device.scale).view(np.complex64)
        return device.modulate(points, precoder=np.exp(-1j * np.angle(device.channel())))

    def receive(self, air: Air) -> np.ndarray:
        seen = air.observe()
        gain = seen.h[0] / air.devices  # the shared preamble shows the sum of the devices' channels
        points = seen.y * gain.conj() / (np.abs(gain) ** 2 + self.damping)
        return points.view(np.float32) * air.scale
