"""One learning task: a model, a data set and its split over devices."""

import enum
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .datasets import open_dataset
from .models import TABLE as MODEL_TABLE
from .parts import Choice, choose
from .places import StrPath
from .recipe import MOMENTUM, WEIGHT_DECAY, Recipe, rate_in_round
from .seeding import seeded
from .split import DIRICHLET_ALPHA, SHARDS_PER_DEVICE, SPLIT, deal
from .split import TABLE as SPLIT_TABLE

if TYPE_CHECKING:
    from .network import Network
    from .preflight import Findings


class _Purpose(enum.IntEnum):
    """Keeps the random streams of one seed apart."""

    SPLIT = 101
    INITIAL_MODEL = 102
    TRAINING = 103
    SPLITS_OWN_DRAWS = 104
    MODELS_OWN_DRAWS = 105


class Task:
    """Trains and evaluates a model whose state is a dict of NumPy arrays, named as in torch's state dict.

    ``dataset``, ``model`` and ``split`` are names from `DATASETS`, `MODELS` and `SPLITS`, or callables of your own.
    A callable gets, by keyword, those of these arguments that its signature names:

    - a data set gets ``data_dir``, a Path, and returns a `Dataset`;
    - a model gets ``shape`` (channels, height, width) and ``classes``, and returns a ``torch.nn.Module`` that
      turns (n, channels, height, width) images into (n, classes) scores;
    - a split gets the training ``labels``, the number of ``devices`` and a NumPy generator ``rng``, and returns a
      list or a dict with each device's indices.

    ``dirichlet_alpha`` and ``shards_per_device`` belong to the built-in splits of those names. A part that returns
    something unusable raises `DataError`: the data set and the split here, and the model in `check`.

    Results depend on the arguments, and on torch's thread count if ``threads`` is 0. They depend on no other setting
    of torch and on no earlier call: a custom model is built anew for each call, and what it changes outside itself
    is put back.

    Call `prepare_data` once beforehand, with the same ``dataset`` and ``data_dir``.
    """

    def __init__(
        self,
        dataset: Choice,
        model: Choice,
        devices: int,
        seed: int,
        data_dir: StrPath = "",
        *,
        split: Choice = SPLIT,
        dirichlet_alpha: float = DIRICHLET_ALPHA,
        shards_per_device: int = SHARDS_PER_DEVICE,
        threads: int = 0,
    ) -> None:
        if threads < 0:
            raise ValueError(f"threads must be 0 or more, not {threads}")
        self._threads = threads
        self._seed = seed
        self._has_warned = False
        self._model_part = choose("model", model, MODEL_TABLE)
        dealer = choose(
            "split", split, SPLIT_TABLE, dirichlet_alpha=dirichlet_alpha, shards_per_device=shards_per_device
        )
        self._data = open_dataset(dataset, data_dir, threads)
        with dealer.isolated(self._seed_for(_Purpose.SPLITS_OWN_DRAWS), threads):
            self._shares = deal(dealer, self._data.train_labels, devices, self._rng(_Purpose.SPLIT))

    @property
    def examples(self) -> list[int]:
        """How many training examples each device holds."""
        return [len(share) for share in self._shares]

    @property
    def processor(self) -> str:
        """What trains and evaluates in this process: "cpu", or the GPU's name."""
        from .processor import find_processor

        return find_processor().name

    @property
    def tied(self) -> dict[str, str]:
        """Tied weights: for each further name of a tensor in the state dict, its first name."""
        return dict(self._findings.tied)

    @property
    def frozen(self) -> list[str]:
        """The names of the parameters that require no gradient, and that a trial batch has left as they were."""
        return list(self._findings.frozen)

    def check(self) -> list[str]:
        """Try the model on a tiny batch. Raise `DataError` if it cannot train, and return warnings."""
        lines = list(self._findings.warnings)
        self._has_warned = True
        return lines

    def initial_arrays(self) -> dict[str, np.ndarray]:
        """The untrained model. Unless `check` has been called, this calls it and issues its warnings."""
        from .state import get_arrays

        if not self._has_warned:
            for line in self.check():
                warnings.warn(line, stacklevel=2)
        with self._network() as network:
            return get_arrays(network.model)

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
        rate_floor: float = 0.0,
    ) -> tuple[dict[str, np.ndarray], dict[str, int | float]]:
        """Train on one device's share. Return the new arrays, and ``num-examples`` and ``train-loss``.

        ``device`` counts from 0 and ``round`` from 1 to ``rounds``. The first round uses ``learning_rate``,
        and later ones fall from it along a cosine or, with ``rate_decay``, by that share each round, but never below
        ``rate_floor`` times the first.
        The optimiser is `torch.optim.SGD`, from rest. A ``batch_size`` of 0 is the data set's own.
        """
        from .state import get_arrays
        from .training import train

        if not 0 <= device < len(self._shares):
            raise ValueError(f"device must be from 0 to {len(self._shares) - 1}, not {device}")
        if not 1 <= round <= rounds:
            raise ValueError(f"round must be from 1 to {rounds}, not {round}")
        if batch_size < 0:
            raise ValueError(f"batch_size must be 0 or more, not {batch_size}")
        if not 0 <= rate_decay < 1:
            raise ValueError(f"rate_decay must be at least 0 and below 1, not {rate_decay}")
        if not 0 <= rate_floor <= 1:
            raise ValueError(f"rate_floor must be from 0 to 1, not {rate_floor}")
        rate = rate_in_round(learning_rate, round, rounds, rate_decay, rate_floor)
        recipe = Recipe(epochs, rate, momentum, weight_decay, batch_size or self._data.batch_size)
        share = self._shares[device]
        with self._network(arrays) as network, seeded(self._seed_for(_Purpose.MODELS_OWN_DRAWS, device, round)):
            loss = train(network, share, recipe, self._rng(_Purpose.TRAINING, device, round))
            return get_arrays(network.model), {"num-examples": len(share), "train-loss": loss}

    def evaluate(self, arrays: Mapping[str, np.ndarray]) -> tuple[float, float]:
        """The mean loss and the accuracy (0 to 1) on the whole test set."""
        from .training import evaluate

        with self._network(arrays) as network, seeded(self._seed_for(_Purpose.MODELS_OWN_DRAWS)):
            return evaluate(network)

    @contextmanager
    def _network(self, arrays: Mapping[str, np.ndarray] | None = None) -> Iterator["Network"]:
        """A network with these ``arrays`` or, without them, its first weights. It leaves no trace in a later one.

        A built-in model has no state but its arrays, so one object can take them for every call.
        """
        from .network import Network
        from .snapshot import Snapshot
        from .state import set_arrays
        from .torch_defaults import standard_torch

        part = self._model_part
        with standard_torch(self._threads), nullcontext() if part.built_in else Snapshot(part.function) as snapshot:
            if part.built_in and arrays is not None:
                network = self._built_in_network
            else:
                network = Network(part, self._data, self._seed_for(_Purpose.INITIAL_MODEL), snapshot)
            if arrays is not None:
                set_arrays(network.model, arrays)
            yield network

    @cached_property
    def _built_in_network(self) -> "Network":
        from .network import Network

        return Network(self._model_part, self._data, self._seed_for(_Purpose.INITIAL_MODEL))

    @cached_property
    def _findings(self) -> "Findings":
        from .preflight import check_model

        return check_model(self._model_part, self._data, self._seed_for(_Purpose.INITIAL_MODEL), self._threads)

    def _seed_for(self, *key: int) -> int:
        return int(self._rng(*key).integers(2**63))

    def _rng(self, *key: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=key))


def task_of_config(config: Mapping[str, Any], data_dir: StrPath) -> Task:
    """The task of a run config, in which a user's parts stand as callables."""
    keys = ("split", "dirichlet-alpha", "shards-per-device", "threads")
    options = {key.replace("-", "_"): config[key] for key in keys}
    return Task(config["dataset"], config["model"], config["devices"], config["seed"], data_dir, **options)


def train_as_configured(
    task: Task, arrays: Mapping[str, np.ndarray], config: Mapping[str, Any]
) -> tuple[dict[str, np.ndarray], dict[str, int | float]]:
    """`Task.train`, for a run config with a ``device`` and a ``server-round``."""
    return task.train(
        arrays,
        device=config["device"],
        round=config["server-round"],
        rounds=config["num-server-rounds"],
        epochs=config["local-epochs"],
        learning_rate=config["learning-rate"],
        momentum=config["momentum"],
        weight_decay=config["weight-decay"],
        batch_size=config["batch-size"],
        rate_decay=config["rate-decay"],
        rate_floor=config["rate-floor"],
    )
