"""Update-aware scheduling: Amiri, Gündüz, Kulkarni and Poor, arXiv:2001.10402, by the largest norms."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from aircomp_phy import Plan, PlanRequest, Update
from aircomp_phy.schemes import Digital


@dataclass
class UpdateAware(Digital):
    """Of the devices that have trained, only the ``senders`` with the largest updates transmit."""

    senders: int = 2

    def report_update(self, update: Update) -> Mapping[str, float]:
        return {"norm": float(np.linalg.norm(update.values))}

    def plan_round(self, request: PlanRequest) -> Plan:
        return Plan(senders=np.argsort(-request.reports["norm"])[: self.senders])
