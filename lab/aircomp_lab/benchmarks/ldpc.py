"""The LDPC joint decoder beside libfec, by the processor time of one thread, which a busy machine leaves alone."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from aircomp_phy import LDPCDecoder, encode
from aircomp_phy.channel.emulator import noise_power
from aircomp_phy.coding.convolutional import MEMORY
from aircomp_phy.settings import SOURCE_BITS

from ..error_rates.measure import PointSettings, random_frames
from .libfec import Libfec
from .timing import Figure, median_seconds

_SNR_DB = 3


def speeds(frames: int) -> Iterator[Figure]:
    """Steps a second, where a step is one source bit of both devices, on the near-realistic channel at 3 dB."""
    (medium,) = PointSettings(code="ldpc", signatures=True, snr_db=_SNR_DB).media()
    bits, waveforms = random_frames(medium, np.arange(frames))
    seen = medium.observe(waveforms, np.arange(frames))
    decode = functools.partial(LDPCDecoder(threads=1).decode, seen.y, seen.h, seen.noise_power)
    jobs: dict[str, Callable[[], object]] = {"ldpc": decode}
    with contextlib.suppress(FileNotFoundError):
        libfec, random = Libfec(), np.random.default_rng(0)
        points = 2.0 * encode(random.integers(0, 2, (frames, SOURCE_BITS), np.uint8)) - 1
        soft = libfec.soft_values(random.normal(points, math.sqrt(noise_power(_SNR_DB, 2) / 2)))
        jobs["libfec"] = functools.partial(libfec.decode, soft)
    seconds = median_seconds(jobs, repeats=5, clock=time.thread_time)
    speed = bits[0].size / seconds["ldpc"]
    yield Figure("ldpc at 3 dB", speed / 1e6, "million steps/s", 1)
    if "libfec" in seconds:
        yield Figure(
            "ldpc at 3 dB over libfec", speed * seconds["libfec"] / frames / (SOURCE_BITS + MEMORY), "times", 1
        )
    yield Figure("ldpc frame error rate at 3 dB", (decode() != bits.sum(axis=0)).any(axis=-1).mean(), "")
