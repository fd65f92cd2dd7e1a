"""What the receiver makes of some frames."""

from dataclasses import dataclass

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
