"""Analog AirComp without precoding: uncoded values add in the air, each through its own channel."""

import math
from dataclasses import replace

import numpy as np

from aircomp_phy.interface import Air, Complexes, Device, LinkSettings, Needs, Observation, Reals, Scheme, power, reads

_QUIETEST = 1e-6
"""The least noise assumed, relative to a device's received power, so that equal channels leave a solvable system."""


@reads("repeats", "combining", "estimator")
class Analog(Scheme):
    """Two values ride on each subcarrier, and each frame is repeated on fresh channels.

    With ``combining=best``, a genie keeps each frame's best repeat, as in section V-C of the paper.
    """

    uses_antennas = True

    def declare_needs(self, settings: LinkSettings) -> Needs:
        picks = settings.combining == "best" and settings.repeats != 1
        return Needs(on_device=True, fills_airtime=True, genie="the best repeat" if picks else "")

    def send(self, values: Reals, device: Device) -> Complexes:
        return device.encode(values)

    def receive(self, air: Air) -> Reals:
        repeats = (air.observe() for _ in range(air.repeats))
        if air.settings.combining == "mmse":
            return combine(list(repeats), air.rms, air.mean_gain())
        best = estimate_total(next(repeats), air.rms)
        for repeat in repeats:
            guess = estimate_total(repeat, air.rms)
            error, least_error = (np.square(each - air.true_total()).sum(axis=-1) for each in (guess, best))
            best[error < least_error] = guess[error < least_error]
        return best


class AlignedAnalog(Analog):
    """A bound: perfect precoding undoes every channel at no cost in power, and the server knows it."""

    def declare_needs(self, settings: LinkSettings) -> Needs:
        radios = {"max-clock-ppm": 0.0, "phase-noise-hz": 0.0, "backoff-db": math.inf}
        fixed = {"channel": "bad", "power-spread-db": 0.0, "estimator": "genie", **radios}
        return replace(super().declare_needs(settings), fixed=fixed, given=("perfect precoding",))  # type: ignore[arg-type]


def estimate_total(observation: Observation, rms: Reals) -> Reals:
    """The best linear guess at the sum of ``rms * x`` from one ``y = sum(h * x)``, for independent devices.

    It is exact where the channels agree. Where they oppose it tends to zero, where dividing by their sum would
    blow the noise up.
    """
    weights = (rms[:, None, None] * observation.h.conj()).sum(axis=0)
    gathered = np.maximum(power(observation.h).sum(axis=0), np.finfo(np.float32).tiny)
    return (weights * observation.y * (1 / gathered)).view(np.float32)


def combine(repeats: list[Observation], rms: Reals, gain: float) -> Reals:
    """The linear MMSE estimate of the sum of ``rms * x`` from all repeats, for independent x of power 1.

    With each repeat divided by its noise's amplitude, ``x = (H* H + I)^-1 H* y = H* (H H* + I)^-1 y`` at each point.
    The smaller of the two systems is solved. ``gain`` is the channel's mean power gain.
    """
    noise = np.maximum([each.noise_power for each in repeats], _QUIETEST * (gain or 1.0)).astype(np.float64)
    weights = (1 / np.sqrt(noise)).T[:, None, :, None]
    h = np.stack([each.h for each in repeats]).transpose(2, 3, 0, 1) * weights  # (frames, points, repeats, devices)
    y = np.stack([each.y for each in repeats], axis=-1)[..., None] * weights
    adjoint = h.conj().swapaxes(-1, -2)
    if len(rms) <= len(repeats):
        x = np.linalg.solve(adjoint @ h + np.eye(len(rms)), adjoint @ y)
    else:
        x = adjoint @ np.linalg.solve(h @ adjoint + np.eye(len(repeats)), y)
    return np.ascontiguousarray(x[..., 0] @ rms, np.complex64).view(np.float32)
