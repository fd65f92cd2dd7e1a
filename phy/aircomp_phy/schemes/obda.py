"""One-bit broadband digital aggregation: a majority vote through channel inversion."""

import numpy as np

from aircomp_phy.interface import Air, Complexes, Device, Reals
from aircomp_phy.schemes.inversion import Inversion
from aircomp_phy.schemes.votes import Vote


class OBDA(Vote, Inversion):
    """One-bit digital aggregation: a majority vote on the values' signs, with truncated channel inversion.

    A device sends the signs of two values as one QPSK symbol, and the server takes the signs of what arrives. Zhu, Du,
    Gündüz and Huang, arXiv:2001.05713.
    """

    uses_antennas = True

    def send(self, values: Reals, device: Device) -> Complexes:
        return self.invert((np.sign(values) * np.float32(np.sqrt(0.5))).view(np.complex64), device)

    def receive(self, air: Air) -> Reals:
        return self.step(self.gather(air), air)
