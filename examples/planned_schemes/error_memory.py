"""A scheme with a memory on both sides: the server's threshold, and each device's small values."""

from collections.abc import Mapping

import numpy as np

from aircomp_phy import Device, LinkSettings, Needs, Plan, PlanRequest, Sent, Update
from aircomp_phy.schemes import Inversion


class ErrorMemory(Inversion):
    """A device holds back values below the median of the last mean update, and adds them to its next update."""

    def declare_needs(self, settings: LinkSettings) -> Needs:
        return Needs(fixed={"range": "fixed"}, updates_only=True)  # `send` then gets the update in its own units

    def prepare_update(self, update: Update) -> np.ndarray:
        return update.values + update.state.get("held back", 0)

    def plan_round(self, request: PlanRequest) -> Plan:
        threshold = request.state.get("median", 0.0)
        return Plan(shared={"threshold": threshold}, numbers={"threshold": float(threshold)})

    def send(self, values: np.ndarray, device: Device) -> Sent:  # type: ignore[override]
        large = values * (np.abs(values) >= device.plan["threshold"])
        return Sent(super().send(large, device), large)

    def remember_on_device(self, update: Update, sent: np.ndarray) -> Mapping[str, np.ndarray]:
        return {"held back": (update.values - sent).astype(np.float32)}

    def remember_on_server(self, request: PlanRequest, plan: Plan, mean: np.ndarray) -> Mapping[str, float]:
        return {"median": float(np.median(np.abs(mean)))}
