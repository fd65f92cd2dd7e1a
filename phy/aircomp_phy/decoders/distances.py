"""The squared distance from each received point to each point that the devices could have made (equation 7).

A trellis branch has a *label*: the coded bits that all M devices send in that step. Bit ``d`` of it is device
d's first coded bit, and bit ``M + d`` its second. BPSK sends the label's halves as two *parts*, each with
``2**M`` hypotheses; QPSK sends it as one part with ``4**M``.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Flags, Reals, peak
from ..support.kernel_cache import kernel

_FAINTEST = 2.0**-120


@dataclass(frozen=True)
class Distances:
    """``table`` is ``(frames, hypotheses, steps * parts)``. ``noise_power``, one a frame, is on its scale."""

    table: Reals
    noise_power: Reals
    devices: int
    parts: int

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, frames: Flags) -> "Distances":
        return Distances(self.table[frames], self.noise_power[frames], self.devices, self.parts)

    @property
    def steps(self) -> int:
        """Trellis steps in a frame, the tail included."""
        return self.table.shape[-1] // self.parts


@kernel()
def branch_costs(table: NDArray, parts: int) -> NDArray:
    """Add up the parts of one frame's ``(hypotheses, steps * parts)`` costs into ``(labels, steps)``."""
    if parts == 1:
        return table
    costs = np.empty((len(table) ** 2, table.shape[1] // 2), table.dtype)
    for label in range(len(costs)):
        first, second, out = table[label % len(table)], table[label // len(table)], costs[label]
        for t in range(len(out)):
            out[t] = first[2 * t] + second[2 * t + 1]
    return costs


def measure_distances(y: NDArray, h: NDArray, noise_power: Reals, parts: int) -> Distances:
    """Scale each frame to a peak of 1, so that single precision holds any input, and measure it."""
    signals = np.empty((len(y), 1 + len(h), y.shape[1]), np.result_type(y, h, np.complex64))
    signals[:, 0], signals[:, 1:] = y, h.swapaxes(0, 1)
    with np.errstate(all="ignore"):
        if signals.dtype != np.complex64:
            components = signals.view(signals.real.dtype)
            peaks = np.abs(components).max(axis=(1, 2), where=np.isfinite(components), initial=1e-300)
            signals = (components / peaks[:, None, None]).astype(np.float32).view(np.complex64)
            noise_power = noise_power / peaks / peaks
        table, scales = _table(signals.view(np.float32), parts)
        return Distances(table, np.minimum(noise_power * scales**2, 1e30).astype(np.float64), len(h), parts)


@kernel(fastmath={"contract"})
def _table(signals: Reals, parts: int) -> tuple[Reals, Reals]:
    """``signals`` is ``(frames, 1 + devices, 2 * points)``: y, then each h, with I and Q in turn."""
    frames, devices, points = len(signals), signals.shape[1] - 1, signals.shape[2] // 2
    streams = devices * (2 // parts)  # QPSK is two BPSK streams for each device, the second turned onto Q.
    table, scales = np.empty((frames, 1 << streams, points), np.float32), np.empty(frames)
    left = np.empty((1 << streams, 2 * points), np.float32)
    turned = np.empty(2 * points, np.float32)
    for frame in range(frames):
        y_peak, h_peak = peak(signals[frame, 0]), peak(signals[frame, 1:].ravel())
        if not np.isfinite(y_peak):
            raise ValueError("y holds NaN or infinity: every sample must be finite")
        if not np.isfinite(h_peak):
            raise ValueError("h holds NaN or infinity: every gain must be finite")
        scale = scales[frame] = np.float32(1 / max(y_peak, h_peak, _FAINTEST))
        for n in range(2 * points):
            left[0, n] = signals[frame, 0, n] * scale

        # Take each stream's two possible signals off what every hypothesis so far has left.
        amplitude = np.float32(scale * np.sqrt(parts / 2))
        for stream in range(streams):
            gain = signals[frame, 1 + stream % devices]
            if stream >= devices:
                for n in range(points):
                    turned[2 * n], turned[2 * n + 1] = -gain[2 * n + 1], gain[2 * n]
                gain = turned
            for zero in range(1 << stream):
                if_zero, if_one = left[zero], left[zero | 1 << stream]
                for n in range(2 * points):
                    before, signal = if_zero[n], gain[n] * amplitude
                    if_zero[n], if_one[n] = before + signal, before - signal
        for hypothesis in range(1 << streams):
            rest, out = left[hypothesis], table[frame, hypothesis]
            for n in range(points):
                out[n] = rest[2 * n] * rest[2 * n] + rest[2 * n + 1] * rest[2 * n + 1]
    return table, scales
