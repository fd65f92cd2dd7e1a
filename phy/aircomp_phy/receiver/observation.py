"""What the receiver makes of some frames."""

from dataclasses import dataclass

import numpy as np

from ..support.arrays import Complexes, Flags, Reals


@dataclass(frozen=True)
class Observation:
    """The data points in encoder order, as ``y = sum(h * x) + noise`` (equation 3 of arXiv:2111.10508).

    ``y`` is ``(frames, points)`` and ``h`` is ``(active slots, frames, points)``. ``noise_power``, one a frame,
    includes what the errors in ``h`` add. A frame is ``detected`` when every active slot's preamble was found.

    With several antennas, ``y`` and ``h`` have an axis for them after the frames.
    """

    y: Complexes
    h: Complexes
    noise_power: Reals
    detected: Flags


def shortened(whole: Observation, points: int) -> Observation:
    """Only the first so many points of each frame."""
    return Observation(whole.y[..., :points], whole.h[..., :points], whole.noise_power, whole.detected)


def by_codeword(frames: Observation, codewords: int) -> Observation:
    """With a row for each of the frames' codewords."""
    if codewords == 1:
        return frames

    def rows(points: Complexes, axis: int) -> Complexes:
        apart = np.moveaxis(points.reshape(*points.shape[:-1], codewords, -1), -2, axis + 1)
        return apart.reshape(*points.shape[:axis], -1, *apart.shape[axis + 2 :])

    noise_power, detected = frames.noise_power.repeat(codewords), frames.detected.repeat(codewords)
    return Observation(rows(frames.y, 0), rows(frames.h, 1), noise_power, detected)
