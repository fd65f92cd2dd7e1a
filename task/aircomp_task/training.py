"""Local training and evaluation of a torch model."""

import math

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim.sgd import sgd

from .allocator import keep_freed_memory
from .augment import augment
from .datasets import Examples, Recipe

_EVALUATION_BATCH = 125


def train(
    model: nn.Module,
    examples: Examples,
    recipe: Recipe,
    *,
    epochs: int,
    rate: float,
    momentum: float,
    weight_decay: float,
    rng: np.random.Generator,
) -> float:
    """Train ``model`` in place with SGD, and return the mean loss of the last epoch."""
    keep_freed_memory()
    model.train()
    parameters: list[torch.Tensor] = list(model.parameters())
    velocities: list[torch.Tensor | None] = [None] * len(parameters)
    count = len(examples.labels)
    total_loss = math.nan
    for _ in range(epochs):
        total_loss = 0.0
        # Batches of even size: a last batch of one example would break BatchNorm.
        for batch in np.array_split(rng.permutation(count), math.ceil(count / recipe.batch_size)):
            images = augment(examples.images[batch], recipe.max_shift, recipe.flip, rng)
            loss, _ = _score(model, Examples(images, examples.labels[batch]), recipe)
            _step(parameters, list(torch.autograd.grad(loss, parameters)), velocities, rate, momentum, weight_decay)
            total_loss += loss.item() * len(batch)
    return total_loss / count


def evaluate(model: nn.Module, examples: Examples, recipe: Recipe) -> tuple[float, float]:
    """Return the mean loss and the accuracy, from 0 to 1."""
    keep_freed_memory()
    model.eval()
    count = len(examples.labels)
    total_loss, total_correct = 0.0, 0
    with torch.no_grad():
        for start in range(0, count, _EVALUATION_BATCH):
            rows = slice(start, start + _EVALUATION_BATCH)
            batch = Examples(examples.images[rows], examples.labels[rows])
            loss, correct = _score(model, batch, recipe)
            total_loss += loss.item() * len(batch.labels)
            total_correct += correct
    return total_loss / count, total_correct / count


@torch.no_grad()
def _step(
    parameters: list[torch.Tensor],
    gradients: list[torch.Tensor],
    velocities: list[torch.Tensor | None],
    rate: float,
    momentum: float,
    weight_decay: float,
) -> None:
    """`torch.optim.SGD` in functional form: the class takes seconds to import torch's compiler."""
    sgd(
        parameters,
        gradients,
        velocities,
        lr=rate,
        momentum=momentum,
        weight_decay=weight_decay,
        dampening=0.0,
        nesterov=False,
        maximize=False,
    )


def _score(model: nn.Module, batch: Examples, recipe: Recipe) -> tuple[torch.Tensor, int]:
    """The mean loss of one batch, and how many of its examples the model gets right."""
    processor = next(model.parameters()).device
    mean, std = torch.tensor([recipe.mean, recipe.std], device=processor)[:, :, None, None]
    pixels = torch.from_numpy(batch.images).to(processor)
    labels = torch.from_numpy(batch.labels).to(processor)
    logits = model(((pixels - mean) / std).contiguous(memory_format=torch.channels_last))
    return cross_entropy(logits, labels), int((logits.argmax(dim=1) == labels).sum())
