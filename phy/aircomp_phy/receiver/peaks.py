"""The peak of a sampled curve, between its samples."""

import numpy as np

from ..support.arrays import Reals


def refined_peak(curves: Reals) -> Reals:
    """Where each curve peaks along the last axis, by a parabola through its top three samples. Curves wrap."""
    top = curves.argmax(axis=-1)
    around = np.take_along_axis(curves, (top[..., None] + np.arange(-1, 2)) % curves.shape[-1], axis=-1)
    before, peak, after = np.moveaxis(around, -1, 0)
    bend = np.maximum(2 * peak - before - after, np.finfo(curves.dtype).tiny)
    return top + (after - before) / (2 * bend)
