"""Plain averaging, with the same devices, checks and reports as the schemes that it is a bound for."""

import dataclasses

import numpy as np

from ..interface.air import Air
from ..interface.device import Device
from ..interface.scheme import Scheme
from ..report import LinkReport
from ..settings import LinkSettings
from ..support.arrays import Complexes, Reals


class Ideal(Scheme):
    """Every value arrives as it is, unclipped, and takes no airtime."""

    shared_preamble = True
    uses_genie = True
    _total_type = np.float64

    def send(self, values: Reals, device: Device) -> Complexes:
        return np.zeros((device.frames, device.trigger.period), np.complex64)

    def receive(self, air: Air) -> Reals:
        air._report = LinkReport(sums=air.frames)  # none of which is wrong
        return air.true_total()

    def _adapt(self, settings: LinkSettings) -> LinkSettings:
        return dataclasses.replace(settings, payload="update", range="fixed")

    def _ignored(self, settings: LinkSettings) -> frozenset[str]:
        return frozenset(LinkSettings.definitions())

    def _given(self, settings: LinkSettings) -> list[str]:
        return ["everything"]
