"""COTAF: Sery, Shlezinger, Cohen and Eldar, arXiv:2009.12787. The largest update of a round sets everyone's power."""

from collections.abc import Mapping

import numpy as np

from aircomp_phy import Air, Device, LinkSettings, Needs, Plan, PlanRequest, Update
from aircomp_phy.schemes import Inversion


class Cotaf(Inversion):
    """No device exceeds its power, where `Inversion` keeps only the devices' mean within it."""

    def declare_needs(self, settings: LinkSettings) -> Needs:
        return Needs(fixed={"range": "fixed"})  # `send` then gets the update in its own units

    def report_update(self, update: Update) -> Mapping[str, float]:
        return {"rms": np.sqrt(2 * np.mean(update.values**2))}  # of the symbols that pairs of values make

    def plan_round(self, request: PlanRequest) -> Plan:
        largest = np.float32(max(*request.weights * request.reports["rms"], 1e-12))
        return Plan(shared={"scale": largest}, numbers={"scale": float(largest)})

    def send(self, values: np.ndarray, device: Device) -> np.ndarray:
        return self.invert((values / device.plan["scale"]).view(np.complex64), device)

    def receive(self, air: Air) -> np.ndarray:
        return super().receive(air) * (air.plan["scale"] / air.scale)
