"""What a model remembers outside its state dict never reaches another turn or another run."""

import functools
import itertools
import random
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from aircomp_lab import run_scenario
from aircomp_task import DataError, Dataset, Task

pytestmark = pytest.mark.filterwarnings("ignore:model ")

STEPS = 0


def data():
    images = np.random.default_rng(0).normal(size=(24, 2, 2))
    return Dataset(images, np.arange(24) % 3, images, np.arange(24) % 3, batch_size=2)


class Ramp(nn.Linear):
    """Its scores shrink after the fourth step that ``count`` reports, which is later than any trial looks."""

    def __init__(self, count):
        super().__init__(4, 3)
        self.count = count

    def forward(self, images):
        return super().forward(images.flatten(1)) / max(1, float(self.count(self)) / 4)


def in_an_attribute(model):
    model.steps = getattr(model, "steps", 0) + 1
    return model.steps


def in_a_global(model):
    global STEPS
    STEPS += 1
    return STEPS


def in_a_default(model, steps=[0]):  # noqa: B006
    steps[0] += 1
    return steps[0]


def in_the_function(model):
    in_the_function.steps = getattr(in_the_function, "steps", 0) + 1
    return in_the_function.steps


class InTheClass(Ramp):
    steps = 0

    def __init__(self):
        super().__init__(lambda model: model.step())

    @classmethod
    def step(cls):
        cls.steps += 1
        return cls.steps


class InTheSubclass(InTheClass):
    pass


class InABuffer(Ramp):
    def __init__(self):
        super().__init__(lambda model: model.steps.add_(1))
        self.register_buffer("steps", torch.zeros(()), persistent=False)


class Slotted:
    __slots__ = ("steps",)


def in_a_closure():
    steps = 0

    def count(model):
        nonlocal steps
        steps += 1
        return steps

    return lambda: Ramp(count)


def in_an_object(holder):
    holder.steps = 0
    return lambda: Ramp(lambda model: in_an_attribute(holder))


def in_an_item(holder, key=0):
    def count(model):
        holder[key] += 1
        return holder[key]

    return lambda: Ramp(count)


def one_object():
    model = InABuffer()
    return lambda: model


def one_object_with_more_and_more_hooks():
    model = Ramp(in_an_attribute)

    def build():
        model.register_forward_hook(lambda model, images, scores: scores * 0.9)
        return model

    return build


def with_generator(draw):
    return lambda: Ramp(lambda model: 4 + 4 * draw())


def with_torchs_generator():
    generator = torch.Generator().manual_seed(0)
    return with_generator(lambda: torch.rand((), generator=generator))


def with_numpys_generator():
    generator = np.random.default_rng(0)
    return with_generator(lambda: generator.random())


MEMORIES = {
    "attribute": lambda: Ramp(in_an_attribute),
    "iterator": lambda: Ramp(lambda model, steps=itertools.count(): next(steps)),  # noqa: B008
    "buffer": InABuffer,
    "class": InTheClass,
    "subclass": InTheSubclass,
    "global": functools.partial(Ramp, in_a_global),
    "default argument": lambda: Ramp(in_a_default),
    "function attribute": lambda: Ramp(in_the_function),
    "closure": in_a_closure(),
    "namespace": in_an_object(SimpleNamespace()),
    "slot": in_an_object(Slotted()),
    "dict": in_an_item({"steps": 0}, "steps"),
    "tally": in_an_item(Counter(), "steps"),
    "array": in_an_item(np.zeros(1)),
    "tensor": in_an_item(torch.zeros(1)),
    "one object": one_object(),
    "hooks": one_object_with_more_and_more_hooks(),
    "cached factory": functools.cache(lambda: Ramp(in_an_attribute)),
    "cached draw": with_generator(functools.cache(lambda: torch.rand(()))),
    "Python's generator": with_generator(random.Random(0).random),
    "NumPy's generator": with_numpys_generator(),
    "NumPy's bound generator": with_generator(np.random.default_rng(0).random),
    "torch's generator": with_torchs_generator(),
}


def turn(task, arrays, device):
    trained, metrics = task.train(arrays, device=device, round=1, rounds=1, epochs=2, learning_rate=0.1)
    return trained["weight"].tolist(), metrics, task.evaluate(trained)


@pytest.mark.parametrize("model", MEMORIES.values(), ids=MEMORIES)
def test_a_turn_is_the_same_whatever_ran_before(model):
    task = Task(data, model, 3, seed=0)
    start = task.initial_arrays()
    first = {device: turn(task, start, device) for device in range(3)}
    other = Task(data, model, 3, seed=1)
    turn(other, other.initial_arrays(), 0)
    for device in np.random.default_rng(0).integers(3, size=4).tolist():
        assert turn(task, start, device) == first[device]
    again = Task(data, model, 3, seed=0)
    assert turn(again, again.initial_arrays(), 2) == first[2]


@pytest.mark.parametrize("name", ["buffer", "class", "global", "closure", "tensor"])
def test_a_counter_does_count_within_a_turn(name):
    def outcome(model):
        task = Task(data, model, 3, seed=0)
        return turn(task, task.initial_arrays(), 0)

    assert outcome(MEMORIES[name]) == outcome(MEMORIES["attribute"]) != outcome(lambda: Ramp(lambda model: 0))


def test_a_turn_that_is_interrupted_leaves_nothing_behind():
    def count(model):
        if in_a_global(model) == 5:
            raise KeyboardInterrupt
        return 0

    task = Task(data, lambda: Ramp(count), 3, seed=0)
    with pytest.raises(KeyboardInterrupt):
        turn(task, task.initial_arrays(), 0)
    assert STEPS == 0


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("buffer", "changes steps outside its state dict"),
        ("class", "changes InTheClass.steps outside"),
        ("global", "changes STEPS outside"),
        ("dict", "changes holder['steps'] outside"),
        ("one object", "initial values ignore the seed"),
    ],
)
def test_what_starts_anew_is_named(name, warning):
    assert any(warning in line for line in Task(data, MEMORIES[name], 3, seed=0).check())


def test_a_log_is_kept_and_named():
    sizes = []
    task = Task(data, lambda: Ramp(lambda model: sizes.append(1) or 0), 3, seed=0)
    with pytest.warns(UserWarning, match="adds items to sizes"):
        start = task.initial_arrays()
    sizes.clear()
    turn(task, start, 0)
    assert len(sizes) == 2 * 4 + 1


def test_a_model_that_cannot_be_put_back_is_refused():
    history, steps = [], itertools.count(5)
    for count, cause in [
        (lambda model: history.append(1) or 4 + len(history), "may read history"),
        (lambda model: next(steps), "hidden state"),
        (lambda model: 5 + np.random.default_rng().random(), "unseeded generator"),
    ]:
        with pytest.raises(DataError, match=f"Ramp gives different results for the same seed: .*{cause}"):
            Task(data, functools.partial(Ramp, count), 3, seed=0).check()


def test_a_run_trains_on_its_own_data_and_not_on_an_earlier_runs(tmp_path):
    shift = [0]

    def shifted():
        labels = np.arange(60) % 3
        images = np.eye(3)[(labels + shift[0]) % 3][:, None]
        return Dataset(images, labels, images, labels)

    def linear():
        return nn.Sequential(nn.Flatten(), nn.Linear(3, 3))

    settings = {"dataset": shifted, "model": linear, "devices": 2, "strategy": "ideal", "num_server_rounds": 2}
    for shift[0] in (0, 1):
        assert run_scenario("quickstart", out=tmp_path / str(shift), learning_rate=0.5, **settings)["accuracy"] == 1
