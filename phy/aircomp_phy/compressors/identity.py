"""No compression."""

from aircomp_phy.interface import Compressor, CompressorRequest, Reals


class Identity(Compressor):
    """No compression: the update is sent as it is."""

    linear = True

    def compress(self, update: Reals, request: CompressorRequest) -> Reals:
        return update

    def expand(self, mean: Reals, request: CompressorRequest) -> Reals:
        return mean
