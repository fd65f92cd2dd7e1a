"""A model: one hidden layer, for any images."""

import math

from torch import nn


class Perceptron(nn.Sequential):
    """The task supplies ``shape`` and ``classes``. ``width`` is a setting of its own."""

    def __init__(self, shape: tuple[int, int, int], classes: int, width: int = 32) -> None:
        super().__init__(nn.Flatten(), nn.Linear(math.prod(shape), width), nn.ReLU(), nn.Linear(width, classes))
