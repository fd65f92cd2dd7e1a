"""The squared distance from each received point to each point that the devices could have made (equation 7).

A trellis branch has a *label*: the coded bits that all M devices send in that step. Bit ``d`` of it is device
d's first coded bit, and bit ``M + d`` its second. BPSK sends the label's halves as two *parts*, each with
``2**M`` hypotheses; QPSK sends it as one part with ``4**M``.
"""

from dataclasses import dataclass

import numba
import numpy as np
from numpy.typing import NDArray

from ..arrays import Complexes, Flags, Reals


@dataclass(frozen=True)
class Distances:
    """``table`` is ``(frames, parts, hypotheses, steps)``. ``noise_power``, one a frame, is on its scale."""

    table: Reals
    noise_power: Reals
    devices: int

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, frames: Flags) -> "Distances":
        return Distances(self.table[frames], self.noise_power[frames], self.devices)


def branch_costs(table: Reals) -> Reals:
    """Add up the parts of ``(frames, parts, hypotheses, steps)`` costs into ``(frames, labels, steps)``."""
    if table.shape[1] == 1:
        return table[:, 0]
    return (table[:, 1, :, None] + table[:, 0, None, :]).reshape(len(table), -1, table.shape[-1])


def measure_distances(y: NDArray, h: NDArray, noise_power: Reals, parts: int) -> Distances:
    """Scale each frame to a peak of 1, so that single precision holds any input, and measure it."""
    signals = np.empty((len(y), 1 + len(h), y.shape[1]), np.result_type(y, h, np.complex64))
    signals[:, 0], signals[:, 1:] = y, h.swapaxes(0, 1)
    components = signals.view(signals.real.dtype)
    peaks = np.maximum(components.max(axis=-1), -components.min(axis=-1))
    for name, peak in (("y", peaks[:, 0]), ("h", peaks[:, 1:])):
        if not np.isfinite(peak).all():
            raise ValueError(f"{name} holds NaN or infinity: every sample must be finite")
    scale = 1 / np.maximum(peaks.max(axis=-1), np.finfo(peaks.dtype).tiny)
    components *= scale[:, None, None]
    with np.errstate(over="ignore"):
        scaled_noise = np.minimum(noise_power * scale * scale, 1e30).astype(np.float64)
    return Distances(_table(signals.astype(np.complex64, copy=False), parts), scaled_noise, len(h))


@numba.njit(nogil=True, cache=True, fastmath=True)
def _table(signals: Complexes, parts: int) -> Reals:
    frames, devices, steps = len(signals), signals.shape[1] - 1, signals.shape[2] // parts
    streams = devices * (2 // parts)  # QPSK is two BPSK streams for each device, the second turned onto Q.
    table = np.empty((frames, parts, 1 << streams, steps), np.float32)
    left_i, left_q = np.empty((1 << streams, steps), np.float32), np.empty((1 << streams, steps), np.float32)
    gain_i, gain_q = np.empty(steps, np.float32), np.empty(steps, np.float32)
    for frame in range(frames):
        for part in range(parts):
            received = signals[frame, 0, part::parts]
            for t in range(steps):
                left_i[0, t], left_q[0, t] = received[t].real, received[t].imag
            # Take each stream's two possible signals off what every hypothesis so far has left.
            for stream in range(streams):
                channel = signals[frame, 1 + stream % devices, part::parts]
                unit = np.complex64(np.sqrt(parts / 2) * (1j if stream >= devices else 1))
                for t in range(steps):
                    gain = channel[t] * unit
                    gain_i[t], gain_q[t] = gain.real, gain.imag
                for zero in range(1 << stream):
                    _branch(left_i[zero], left_i[zero | 1 << stream], gain_i)
                    _branch(left_q[zero], left_q[zero | 1 << stream], gain_q)
            for hypothesis in range(1 << streams):
                i, q, out = left_i[hypothesis], left_q[hypothesis], table[frame, part, hypothesis]
                for t in range(steps):
                    out[t] = i[t] * i[t] + q[t] * q[t]
    return table


@numba.njit(inline="always")
def _branch(if_zero: Reals, if_one: Reals, gain: Reals) -> None:
    for t in range(len(gain)):
        if_one[t] = if_zero[t] - gain[t]
        if_zero[t] += gain[t]
