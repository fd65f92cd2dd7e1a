"""Top-k and a shared projection on each device, and a sparse recovery of their mean on the server."""

import numpy as np
from scipy.fft import dct, idct

from aircomp_phy.interface import Compressor, CompressorRequest, Reals


class SparseRecovery(Compressor):
    def __init__(self, share: float, keep: float = 0.02) -> None:
        self.share, self.keep = share, keep  # of the update's size: the projection's, and what top-k leaves

    def compressed_sections(self, request: CompressorRequest) -> list[int]:
        return [max(round(self.share * sum(request.sections)), 1)]

    def compress(self, update: Reals, request: CompressorRequest) -> Reals:
        signs, rows = self.projection(request)
        return dct(signs * largest(update, self.keep), norm="ortho")[rows]

    def expand(self, mean: Reals, request: CompressorRequest) -> Reals:
        signs, rows = self.projection(request)
        (estimate, error), devices = np.zeros((2, len(signs))), request.received.heard.max() if request.received else 1
        for _ in range(100):  # iterative hard thresholding
            error[rows] = mean - dct(signs * estimate, norm="ortho")[rows]
            estimate = largest(estimate + 2 * signs * idct(error, norm="ortho"), self.keep * devices)
        return estimate

    def residual(self, update: Reals, sent: Reals, request: CompressorRequest) -> Reals:
        return update - largest(update, self.keep)

    def projection(self, request: CompressorRequest) -> tuple[np.ndarray, np.ndarray]:
        random, size = request.shared_rng(), sum(request.sections)
        return random.choice([-1, 1], size), random.choice(size, self.compressed_sections(request), replace=False)


def largest(values: Reals, share: float) -> np.ndarray:
    return values * (np.abs(values) >= np.quantile(np.abs(values), max(1 - share, 0)))
