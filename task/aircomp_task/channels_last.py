"""The memory format in which the built-in models are fastest on a CPU."""

import torch
from torch import nn


def channels_last(model: nn.Module) -> nn.Module:
    """Store the model's weights channels-last, and have it convert its input likewise."""
    model.register_forward_pre_hook(_convert)
    return model.to(memory_format=torch.channels_last)


def _convert(model: nn.Module, inputs: tuple[torch.Tensor]) -> torch.Tensor:
    return inputs[0].contiguous(memory_format=torch.channels_last)
