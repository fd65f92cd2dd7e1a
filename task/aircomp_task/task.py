"""One learning task: a model, a data set and its split over devices."""

import enum
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .datasets import DATASETS, StrPath, check_name, open_dataset
from .recipe import MOMENTUM, WEIGHT_DECAY, rate_in_round
from .split import split

if TYPE_CHECKING:
    from torch import nn

MODELS = ("shufflenet", "small-cnn")


class _Purpose(enum.IntEnum):
    """Keeps the random streams of one seed apart."""

    SPLIT = 101
    INITIAL_MODEL = 102
    TRAINING = 103


class Task:
    """Trains and evaluates a model whose state is a dict of NumPy arrays, named as in torch's state dict.

    Results depend on the arguments and on torch's thread count, and on no earlier call.
    Call `prepare_data` once beforehand, with the same ``dataset`` and ``data_dir``.
    """

    def __init__(self, dataset: str, model: str, devices: int, seed: int, data_dir: StrPath = "") -> None:
        self._model_name = check_name("model", model, MODELS)
        self._seed = seed
        self._data = open_dataset(check_name("dataset", dataset, DATASETS), data_dir)
        self._shares = split(self._data.train_size, devices, self._data.train_labels, self._rng(_Purpose.SPLIT))

    def initial_arrays(self) -> dict[str, np.ndarray]:
        """The untrained model."""
        from .models import get_arrays

        return get_arrays(self._new_model())

    def train(
        self,
        arrays: Mapping[str, np.ndarray],
        *,
        device: int,
        round: int,
        rounds: int,
        epochs: int,
        learning_rate: float,
        momentum: float = MOMENTUM,
        weight_decay: float = WEIGHT_DECAY,
        batch_size: int = 0,
        rate_decay: float = 0.0,
    ) -> tuple[dict[str, np.ndarray], dict[str, int | float]]:
        """Train on one device's share. Return the new arrays, and ``num-examples`` and ``train-loss``.

        ``device`` counts from 0 and ``round`` from 1 to ``rounds``. The first round uses ``learning_rate``,
        and later ones fall from it along a cosine or, with ``rate_decay``, by that share each round.
        A ``batch_size`` of 0 is the data set's own.
        """
        from .models import get_arrays, set_arrays
        from .training import train

        if not 0 <= device < len(self._shares):
            raise ValueError(f"device must be from 0 to {len(self._shares) - 1}, not {device}")
        if not 1 <= round <= rounds:
            raise ValueError(f"round must be from 1 to {rounds}, not {round}")
        if batch_size < 0:
            raise ValueError(f"batch_size must be 0 or more, not {batch_size}")
        if not 0 <= rate_decay < 1:
            raise ValueError(f"rate_decay must be at least 0 and below 1, not {rate_decay}")
        share = self._data.train_examples(self._shares[device])
        rate = rate_in_round(learning_rate, round, rounds, rate_decay)
        recipe = replace(self._data.recipe, batch_size=batch_size or self._data.recipe.batch_size)
        rng = self._rng(_Purpose.TRAINING, device, round)
        set_arrays(self._model, arrays)
        loss = train(
            self._model, share, recipe, epochs=epochs, rate=rate, momentum=momentum, weight_decay=weight_decay, rng=rng
        )
        return get_arrays(self._model), {"num-examples": len(share.labels), "train-loss": loss}

    def evaluate(self, arrays: Mapping[str, np.ndarray]) -> tuple[float, float]:
        """The mean loss and the accuracy (0 to 1) on the whole test set."""
        from .models import set_arrays
        from .training import evaluate

        set_arrays(self._model, arrays)
        return evaluate(self._model, self._data.test_examples(), self._data.recipe)

    @cached_property
    def _model(self) -> "nn.Module":
        return self._new_model()

    def _new_model(self) -> "nn.Module":
        from .models import build_model

        seed = int(self._rng(_Purpose.INITIAL_MODEL).integers(2**63))
        return build_model(self._model_name, seed, side=self._data.test_records["image"].shape[-1])

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))
