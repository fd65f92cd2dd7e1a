"""Analog AirComp without precoding: uncoded values add in the air, each through its own channel."""

import math
from dataclasses import replace

import numpy as np

from aircomp_phy.interface import Air, Complexes, Device, LinkSettings, Needs, Observation, Reals, Scheme, power, reads

_QUIETEST = 1e-6
"""The least noise assumed, relative to a device's received power, so that equal channels leave a solvable system."""


@reads("repeats", "combining", "estimator")
class Analog(Scheme):
    """Analog AirComp without precoding: uncoded values, two per symbol, in repeated frames.

    With ``coherence=frame``, the repeats have i.i.d. channels. With ``combining=best``, a genie keeps each frame's best
    repeat, as in section V-C of the paper.
    """

    uses_antennas = True

    def declare_needs(self, settings: LinkSettings) -> Needs:
        picks = settings.combining == "best" and settings.repeats != 1
        genie = "the best repeat" if picks else ""
        return Needs(on_device=True, fills_airtime=True, power_control=True, genie=genie)

    def send(self, values: Reals, device: Device) -> Complexes:
        return device.encode(values)

    def receive(self, air: Air) -> Reals:
        repeats = (air.observe() for _ in range(air.repeats))
        if air.settings.combining == "mmse":
            return combine(list(repeats), air)
        best = estimate_total(next(repeats), air)
        for repeat in repeats:
            guess = estimate_total(repeat, air)
            error, least_error = (np.square(each - air.true_total()).sum(axis=-1) for each in (guess, best))
            best[error < least_error] = guess[error < least_error]
        return best


class AlignedAnalog(Analog):
    """Analog AirComp with perfect precoding at no cost in power, as a bound.

    The precoding undoes every channel, and the server knows that.
    """

    uses_antennas = True

    def declare_needs(self, settings: LinkSettings) -> Needs:
        radios = {"max-clock-ppm": 0.0, "phase-noise-hz": 0.0, "backoff-db": math.inf}
        fixed = {"channel": "bad", "power-spread-db": 0.0, "estimator": "genie", **radios}
        return replace(super().declare_needs(settings), fixed=fixed, given=("perfect precoding",))  # type: ignore[arg-type]


def estimate_total(observation: Observation, air: Air) -> Reals:
    """The best linear estimate of the sum of ``rms * x`` from one ``y = sum(h * x)``, for independent devices.

    The result is ``(frames, values_per_frame)`` float32. It is exact where the channels are equal. Where they cancel it
    tends to zero, whereas dividing by their sum would amplify the noise. Several antennas are combined as repeats are.
    """
    if observation.y.ndim > 2:
        return combine([observation], air)
    weights = (air.rms[:, None, None] * observation.h.conj()).sum(axis=0)
    gathered = np.maximum(power(observation.h).sum(axis=0), np.finfo(np.float32).tiny)
    return (weights * observation.y * (1 / gathered)).view(np.float32)


def combine(repeats: list[Observation], air: Air) -> Reals:
    """Apply `estimate_sum`, with each antenna in each repeat as one look."""
    antennas, shape = range(air.settings.antennas), (air.frames, -1, air.trigger.points)
    y = np.stack([each.y.reshape(shape)[:, antenna] for each in repeats for antenna in antennas])
    h = np.stack([each.h.reshape(air.devices, *shape)[:, :, antenna] for each in repeats for antenna in antennas])
    return estimate_sum(y, h, np.array([each.noise_power for each in repeats for _ in antennas]), air)


def estimate_sum(y: Complexes, h: Complexes, noise_power: Reals, air: Air) -> Reals:
    """The linear MMSE estimate of the sum of ``air.rms * x``, for independent symbols x of power 1.

    A look is one observation of the same symbols, such as a repeat, an antenna or a chip. ``y`` is
    ``(looks, frames, symbols)`` complex, ``h`` is ``(looks, devices, frames, symbols)`` complex, and the variance
    ``noise_power`` is ``(looks or 1, frames)``. The result is ``(frames, 2 * symbols)`` float32, with I and Q
    interleaved. With each look divided by its noise's amplitude, ``x = (H* H + I)^-1 H* y``, which is
    ``H* (H H* + I)^-1 y``. The smaller of the two systems is solved.
    """
    rms, noise = air.rms, np.maximum(noise_power, _QUIETEST * (air.mean_gain() or 1.0), dtype=np.float64)
    weights, looks = (1 / np.sqrt(noise)).T[:, None, :, None], len(y)
    h = h.transpose(2, 3, 0, 1) * weights  # (frames, symbols, looks, devices)
    y = y.transpose(1, 2, 0)[..., None] * weights
    adjoint = h.conj().swapaxes(-1, -2)
    if len(rms) <= looks:
        x = np.linalg.solve(adjoint @ h + np.eye(len(rms)), adjoint @ y)
    else:
        x = adjoint @ np.linalg.solve(h @ adjoint + np.eye(looks), y)
    return np.ascontiguousarray(x[..., 0] @ rms, np.complex64).view(np.float32)
