"""The models, and their state as NumPy arrays."""

from collections import OrderedDict
from collections.abc import Mapping

import numpy as np
import torch
from torch import nn

_CLASSES = 10


def build_model(name: str, seed: int) -> nn.Module:
    """A freshly initialised model, on the GPU if there is one. torch's global generator is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if name == "shufflenet":
            from .shufflenet import shufflenet

            model = shufflenet(_CLASSES)
        else:
            model = _small_cnn(_CLASSES)
    processor = "cuda" if torch.cuda.is_available() else "cpu"
    return model.to(processor, memory_format=torch.channels_last)  # type: ignore[call-overload]


def get_arrays(model: nn.Module) -> dict[str, np.ndarray]:
    """A copy of the model's state, with the state dict's names and types, in C order."""
    return {name: tensor.cpu().numpy().copy() for name, tensor in model.state_dict().items()}


def set_arrays(model: nn.Module, arrays: Mapping[str, np.ndarray]) -> None:
    """Replace the model's whole state."""
    model.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})


def _small_cnn(classes: int) -> nn.Module:
    def block(inputs: int, outputs: int, pool: nn.Module) -> nn.Module:
        convolution = nn.Conv2d(inputs, outputs, kernel_size=3, padding=1, bias=False)
        return nn.Sequential(OrderedDict(conv=convolution, norm=nn.BatchNorm2d(outputs), pool=pool, relu=nn.ReLU()))

    return nn.Sequential(
        OrderedDict(
            block1=block(3, 16, nn.MaxPool2d(2)),
            block2=block(16, 32, nn.MaxPool2d(2)),
            block3=block(32, 40, nn.Identity()),
            block4=block(40, 72, nn.Identity()),
            pool=nn.AdaptiveAvgPool2d(1),
            flatten=nn.Flatten(),
            fc=nn.Linear(72, classes),
        )
    )
