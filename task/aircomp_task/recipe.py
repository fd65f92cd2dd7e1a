"""The defaults of local training, and the rate of each round. Nothing here needs torch."""

import math
from dataclasses import dataclass

MOMENTUM = 0.9
WEIGHT_DECAY = 5e-4


@dataclass(frozen=True)
class Recipe:
    """How one device trains in one round."""

    epochs: int
    rate: float
    momentum: float
    weight_decay: float
    batch_size: int


def rate_in_round(first_rate: float, round: int, rounds: int, decay: float, floor: float) -> float:
    """The rate falls by the share ``decay`` each round or, if that is 0, along half a cosine down to ``floor``."""
    if decay:
        return first_rate * (1 - decay) ** (round - 1)
    return first_rate * max((1 + math.cos(math.pi * (round - 1) / rounds)) / 2, floor)
