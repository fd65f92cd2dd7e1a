"""Local training and evaluation of a torch model."""

import math

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.optim.sgd import sgd

from .allocator import keep_freed_memory
from .augment import augment
from .dataset import Dataset
from .recipe import Recipe

PROCESSOR = "cuda" if torch.cuda.is_available() else "cpu"
_EVALUATION_BATCH = 125


def train(model: nn.Module, data: Dataset, share: np.ndarray, recipe: Recipe, rng: np.random.Generator) -> float:
    """Train ``model`` in place with SGD on the examples at ``share``, and return the mean loss of the last epoch."""
    keep_freed_memory()
    model.train()
    images, labels = data.train_images[share], data.train_labels[share]
    parameters = trainable(model)
    velocities: dict[int, torch.Tensor | None] = {}
    # Batches of even size, and none of one example unless that is asked for: it would break BatchNorm.
    batches = min(math.ceil(len(share) / recipe.batch_size), len(share) // min(recipe.batch_size, 2))
    total_loss = math.nan
    for _ in range(recipe.epochs):
        total_loss = 0.0
        for batch in np.array_split(rng.permutation(len(share)), batches):
            loss, _ = _score(model, augment(images[batch], data.max_shift, data.flip, rng), labels[batch], data)
            _step(parameters, torch.autograd.grad(loss, parameters, allow_unused=True), velocities, recipe)
            total_loss += loss.item() * len(batch)
    return total_loss / len(share)


def evaluate(model: nn.Module, data: Dataset) -> tuple[float, float]:
    """Return the mean loss and the accuracy, from 0 to 1, on the test set."""
    keep_freed_memory()
    model.eval()
    count = len(data.test_labels)
    total_loss, total_correct = 0.0, 0
    with torch.no_grad():
        for rows in np.split(np.arange(count), range(_EVALUATION_BATCH, count, _EVALUATION_BATCH)):
            loss, correct = _score(model, data.test_images[rows], data.test_labels[rows], data)
            total_loss += loss.item() * len(rows)
            total_correct += correct
    return total_loss / count, total_correct / count


def trainable(model: nn.Module) -> list[torch.Tensor]:
    """The parameters that are not frozen."""
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def as_input(images: np.ndarray, data: Dataset) -> torch.Tensor:
    """Normalised float32 images in torch's standard memory format, which `Tensor.view` needs."""
    pixels = torch.empty(images.shape, dtype=torch.float32)
    pixels.numpy()[:] = images
    mean, std = (torch.tensor(values, device=PROCESSOR)[:, None, None] for values in (data.mean, data.std))
    return pixels.to(PROCESSOR).sub_(mean).div_(std)


@torch.no_grad()
def _step(
    parameters: list[torch.Tensor],
    gradients: tuple[torch.Tensor | None, ...],
    velocities: dict[int, torch.Tensor | None],
    recipe: Recipe,
) -> None:
    """`torch.optim.SGD` in functional form: the class takes seconds to import torch's compiler.

    As there, a parameter that the loss does not depend on is left alone.
    """
    used = {number: gradient for number, gradient in enumerate(gradients) if gradient is not None}
    moving = [velocities.get(number) for number in used]
    sgd(
        [parameters[number] for number in used],
        list(used.values()),
        moving,
        lr=recipe.rate,
        momentum=recipe.momentum,
        weight_decay=recipe.weight_decay,
        dampening=0.0,
        nesterov=False,
        maximize=False,
    )
    velocities.update(zip(used, moving, strict=True))


def _score(model: nn.Module, images: np.ndarray, labels: np.ndarray, data: Dataset) -> tuple[torch.Tensor, int]:
    """The mean loss of one batch, and how many of its examples the model gets right."""
    scores, truth = model(as_input(images, data)), torch.from_numpy(labels).to(PROCESSOR)
    return cross_entropy(scores, truth), int((scores.argmax(dim=1) == truth).sum())
