"""Saves objects that change in place. Each function copies the content, and returns a call that restores it."""

import random
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

Restorer = Callable[[], object]


def generator_restorer(value: object) -> Restorer | None:
    """Return a restorer for a random generator of Python, NumPy or torch, and None for any other value."""
    if isinstance(value, np.random.Generator):
        return partial(setattr, value.bit_generator, "state", value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return partial(value.set_state, value.get_state(legacy=False))
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return partial(value.setstate, value.getstate())
    if isinstance(value, torch.Generator):
        return partial(value.set_state, value.get_state())
    return None


def contents_restorer(value: Any) -> Restorer | None:
    """Return a restorer for a tensor, an array in memory or an empty `functools.cache`, and otherwise None."""
    if isinstance(value, torch.Tensor):
        has_values = not nn.parameter.is_lazy(value) and value.layout == torch.strided and not value.is_meta
        return _tensor_restorer(value) if has_values and not value.is_inference() else None
    if isinstance(value, np.ndarray):
        can_change = value.flags.writeable and not isinstance(value, np.memmap)
        return partial(np.copyto, value, value.copy()) if can_change else None
    if hasattr(type(value), "cache_clear") and not value.cache_info().currsize:
        return value.cache_clear
    return None


def _tensor_restorer(tensor: torch.Tensor) -> Restorer:
    memory, values, is_trained = tensor.data, tensor.data.clone(), tensor.requires_grad

    def restore() -> None:
        if not torch.equal(memory, values):
            memory.copy_(values)
        if tensor.is_leaf:
            tensor.data = memory  # `Module.to` may have replaced the tensor's storage
            tensor.requires_grad_(is_trained)

    return restore
