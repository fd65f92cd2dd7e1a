"""A torch model: building it, checking it, and its state as NumPy arrays."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from .dataset import Dataset
from .parts import Part, describe
from .seeding import seeded
from .training import PROCESSOR, as_input, trainable

_TRIAL_EXAMPLES = 3
_NO_NUMPY_TYPE = (torch.bfloat16, torch.complex32)


def build_model(part: Part, data: Dataset, seed: int) -> nn.Module:
    """A new model for ``data``, on the GPU if there is one."""
    if isinstance(part.function, nn.Module):
        raise part.error("is a model that is already built; give its class, or a function that builds it")
    with seeded(seed):
        model = part.call(shape=data.shape, classes=data.classes)
        if not isinstance(model, nn.Module):
            raise part.error(f"must return a torch.nn.Module, not {describe(model)}")
        model.to(PROCESSOR)
        if any(map(nn.parameter.is_lazy, [*model.parameters(), *model.buffers()])):
            with torch.no_grad():
                model.eval()(_trial_batch(data)[0])  # lazy layers make their weights now
    for name, value in model.state_dict().items():
        if not isinstance(value, torch.Tensor) or value.dtype in _NO_NUMPY_TYPE or value.is_sparse:
            raise part.error(f"has {name} in its state, which a NumPy array cannot hold")
    return model


def check_model(part: Part, model: nn.Module, data: Dataset) -> None:
    """Try evaluation and a training step's gradients on a tiny batch. This changes the model's buffers."""
    for name, tensor in model.state_dict().items():
        if tensor.isnan().any():
            raise part.error(f"starts with NaN in {name}")
    images, labels = _trial_batch(data)
    with seeded(0):
        with torch.no_grad():
            _check_scores(part, model.eval()(images.clone()), len(labels), data.classes)
        scores = _check_scores(part, model.train()(images), len(labels), data.classes)
        parameters = trainable(model)
        if not parameters or not scores.requires_grad:
            raise part.error("has no trainable parameter that its output depends on")
        gradients = torch.autograd.grad(cross_entropy(scores, labels), parameters, allow_unused=True)
    if any(gradient is not None and gradient.isnan().any() for gradient in gradients):
        raise part.error("has NaN in its gradients")


def get_arrays(model: nn.Module) -> dict[str, np.ndarray]:
    """A copy of the model's state, with the state dict's names and types, in C order."""
    return {name: tensor.numpy(force=True).copy() for name, tensor in model.state_dict().items()}


def set_arrays(model: nn.Module, arrays: Mapping[str, np.ndarray]) -> None:
    """Replace the model's whole state."""
    model.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})


def _trial_batch(data: Dataset) -> tuple[torch.Tensor, torch.Tensor]:
    rows = np.arange(_TRIAL_EXAMPLES) % len(data.train_labels)
    return as_input(data.train_images[rows], data), torch.from_numpy(data.train_labels[rows]).to(PROCESSOR)


def _check_scores(part: Part, scores: object, count: int, classes: int) -> torch.Tensor:
    if not isinstance(scores, torch.Tensor):
        raise part.error(f"must return a tensor of scores, not {describe(scores)}")
    if scores.shape != (count, classes):
        raise part.error(
            f"returns shape {tuple(scores.shape)} for {count} images and {classes} classes, not {(count, classes)}"
        )
    if not scores.is_floating_point():
        raise part.error(f"must return real floating-point scores, not {scores.dtype}")
    if not scores.isfinite().all():
        raise part.error("returns NaN or infinity")
    return scores
