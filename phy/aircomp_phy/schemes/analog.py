"""Analog AirComp without precoding: uncoded values add in the air, each through its own channel."""

import dataclasses

import numpy as np

from ..coding.code import code_named
from ..frame.trigger import Trigger
from ..interface.air import Air
from ..interface.device import Device
from ..interface.scheme import CODING_KEYS, FRAME_KEYS, UNCODED_KEYS, Scheme
from ..receiver import Observation
from ..settings import CHANNEL_KEYS, IDEAL_RADIOS, LinkSettings
from ..support.arrays import Complexes, Reals, power
from ..support.parts import is_own
from .digital import digital_trigger

_QUIETEST = 1e-6
"""The least noise assumed, relative to a device's received power, so that equal channels leave a solvable system."""


class Analog(Scheme):
    """Two values ride on each subcarrier, and each frame is repeated on fresh channels.

    With ``combining=best``, a genie keeps each frame's best repeat, as in section V-C of the paper.
    """

    uses_genie = True

    def send(self, values: Reals, device: Device) -> Complexes:
        return device.modulate((values / device.scale).view(np.complex64))

    def receive(self, air: Air) -> Reals:
        rms = np.asarray(air._extras.rms)
        if air.settings.combining == "mmse":
            repeats = [air.observe() for _ in range(air.repeats)]
            return combine(repeats, rms, received_power(repeats) if is_own(air.settings.channel) else 1.0)
        best, least_error = np.zeros_like(air.true_total()), np.full(air.frames, np.inf)
        for _ in range(air.repeats):
            guess = estimate_total(air.observe(), rms)
            error = np.square(guess - air.true_total()).sum(axis=-1)
            better = error < least_error
            best[better], least_error[better] = guess[better], error[better]
        return best

    def _ignored(self, settings: LinkSettings) -> frozenset[str]:
        return CODING_KEYS | (UNCODED_KEYS - {"repeats", "combining"}) | (FRAME_KEYS if settings.repeats else set())

    def _given(self, settings: LinkSettings) -> list[str]:
        _, *others = super()._given(settings)
        return (
            ["the best repeat (a genie)", *others] if settings.combining == "best" and settings.repeats != 1 else others
        )

    def _trigger(self, settings: LinkSettings, slots: int, values: int) -> Trigger:
        trigger = Trigger(slots=slots, values=values, analog=True)
        self._repeats(settings, trigger)  # refuses a digital format that has no airtime to fill
        return trigger

    def _repeats(self, settings: LinkSettings, trigger: Trigger) -> int:
        """By default, as many as fit in the airtime of one digital group."""
        if settings.repeats:
            return settings.repeats
        digital = digital_trigger(settings, min(trigger.slots, code_named(settings.code).max_slots), trigger.values)
        return max(digital.frames * digital.period // max(trigger.frames * trigger.period, 1), 1)


class AlignedAnalog(Analog):
    """A bound: perfect precoding undoes every channel at no cost in power, and the server knows it."""

    def _adapt(self, settings: LinkSettings) -> LinkSettings:
        return dataclasses.replace(settings, channel="bad", power_spread_db=0.0, estimator="genie", **IDEAL_RADIOS)

    def _ignored(self, settings: LinkSettings) -> frozenset[str]:
        return super()._ignored(settings) | {*CHANNEL_KEYS, "estimator"}

    def _given(self, settings: LinkSettings) -> list[str]:
        return [*super()._given(dataclasses.replace(settings, estimator="fitted")), "perfect precoding"]


def estimate_total(observation: Observation, rms: Reals) -> Reals:
    """The best linear guess at the sum of ``rms * x`` from one ``y = sum(h * x)``, for independent devices.

    It is exact where the channels agree. Where they oppose it tends to zero, where dividing by their sum would
    blow the noise up.
    """
    weights = (rms[:, None, None] * observation.h.conj()).sum(axis=0)
    gathered = np.maximum(power(observation.h).sum(axis=0), np.finfo(np.float32).tiny)
    return (weights * observation.y * (1 / gathered)).view(np.float32)


def received_power(repeats: list[Observation]) -> Reals:
    """A device's mean received power in each frame, by the channel estimates."""
    return np.mean([power(each.h).mean(axis=(0, 2)) for each in repeats], axis=0)


def combine(repeats: list[Observation], rms: Reals, level: Reals | float = 1.0) -> Reals:
    """The linear MMSE estimate of the sum of ``rms * x`` from all repeats, for independent x of power 1.

    With each repeat divided by its noise's amplitude, ``x = (H* H + I)^-1 H* y = H* (H H* + I)^-1 y`` at each point.
    The smaller of the two systems is solved. ``level`` is a device's received power, which is 1 on built-in channels.
    """
    noise = np.maximum([each.noise_power for each in repeats], _QUIETEST * level).astype(np.float64)
    weights = (1 / np.sqrt(noise)).T[:, None, :, None]
    h = np.stack([each.h for each in repeats]).transpose(2, 3, 0, 1) * weights  # (frames, points, repeats, devices)
    y = np.stack([each.y for each in repeats], axis=-1)[..., None] * weights
    adjoint = h.conj().swapaxes(-1, -2)
    if len(rms) <= len(repeats):
        x = np.linalg.solve(adjoint @ h + np.eye(len(rms)), adjoint @ y)
    else:
        x = adjoint @ np.linalg.solve(h @ adjoint + np.eye(len(repeats)), y)
    return np.ascontiguousarray(x[..., 0] @ rms, np.complex64).view(np.float32)
