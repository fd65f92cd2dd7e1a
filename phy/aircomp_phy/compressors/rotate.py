"""A shared random rotation, after which a tensor's values are close to Gaussian."""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from aircomp_phy.interface import Compressor, CompressorRequest, Reals


class Rotate(Compressor):
    """A random rotation of each tensor, which makes its values nearly Gaussian and keeps their number.

    The rotation is random signs and then an orthonormal DCT. All devices use the same one, so it commutes with the sum.
    """

    linear = True

    def compress(self, update: Reals, request: CompressorRequest) -> Reals:
        rotated = update.copy()
        for tensor, signs in _with_signs(rotated, request):
            tensor *= signs
            tensor[:] = scipy.fft.dct(tensor, norm="ortho", overwrite_x=True)
        return rotated

    def expand(self, mean: Reals, request: CompressorRequest) -> Reals:
        update = mean.copy()
        for tensor, signs in _with_signs(update, request):
            np.multiply(scipy.fft.idct(tensor, norm="ortho", overwrite_x=True), signs, out=tensor)
        return update


def _with_signs(values: Reals, request: CompressorRequest) -> Iterator[tuple[Reals, np.ndarray]]:
    random = request.shared_rng()
    for tensor in request.split(values):
        yield tensor, 1 - 2 * random.integers(2, size=len(tensor), dtype=np.int8)
