"""Where the link's randomness comes from: one independent stream for each use of a seed."""

from enum import IntEnum

import numpy as np

Seed = int | tuple[int, ...]


class Stream(IntEnum):
    """A use of randomness. Changing a number changes every seeded result."""

    AIR = 1
    ROUNDING = 2
    TEST_FRAMES = 3


def generator(seed: Seed, stream: Stream, *place: int) -> np.random.Generator:
    """The generator of one stream at one place, such as a frame, whatever else has been drawn."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(stream, *place))))
