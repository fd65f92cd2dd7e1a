"""One-bit broadband digital aggregation: a majority vote through channel inversion."""

import numpy as np

from ..interface.air import Air
from ..interface.device import Device
from ..support.arrays import Complexes, Reals
from .inversion import Inversion
from .votes import Vote


class OBDA(Vote, Inversion):
    """A device sends the signs of two values as one QPSK point, and the server takes the signs of what arrives.

    Zhu, Du, Gündüz and Huang, arXiv:2001.05713.
    """

    _unread = frozenset({"combining"})

    def send(self, values: Reals, device: Device) -> Complexes:
        return self._invert((np.sign(values) * np.float32(np.sqrt(0.5))).view(np.complex64), device)

    def receive(self, air: Air) -> Reals:
        return self._total(self._gather(air), air)
