"""The defaults of local training, and the learning-rate schedule. Nothing here needs torch."""

import math
from dataclasses import dataclass

MOMENTUM = 0.9
WEIGHT_DECAY = 5e-4


@dataclass(frozen=True)
class Recipe:
    """The hyperparameters of one device's training in one round. ``rate`` is the learning rate."""

    epochs: int
    rate: float
    momentum: float
    weight_decay: float
    batch_size: int


def rate_in_round(first_rate: float, round: int, rounds: int, decay: float, floor: float) -> float:
    """Return the learning rate of ``round``, which counts from 1 to ``rounds``.

    The rate falls by the fraction ``decay`` each round. If ``decay`` is 0, it follows half a cosine instead, and stops
    falling at ``floor * first_rate``.
    """
    if decay:
        return first_rate * (1 - decay) ** (round - 1)
    return first_rate * max((1 + math.cos(math.pi * (round - 1) / rounds)) / 2, floor)
