"""A scheme that has one fault of a one-bit quantiser and not the other: it shortens the mean, and adds no noise.

From this folder: ``aircomp run lean --set strategy=shrunk_mean:ShrunkMean``.
"""

from dataclasses import dataclass

import numpy as np

from aircomp_phy import Air, Device, Scheme


@dataclass
class ShrunkMean(Scheme):
    """A genie gives the server ``share`` of the true sum, and nothing crosses the air."""

    share: float = 0.77

    uses_genie = True

    def send(self, values: np.ndarray, device: Device) -> np.ndarray:
        return np.zeros((len(values), device.trigger.period), np.complex64)

    def receive(self, air: Air) -> np.ndarray:
        return self.share * air.true_total()
