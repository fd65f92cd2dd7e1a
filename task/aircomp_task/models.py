"""The models, and their state as NumPy arrays."""

from collections import OrderedDict
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import torch
from torch import nn

_CLASSES = 10


def build_model(name: str, seed: int, side: int) -> nn.Module:
    """A new model for images of ``side`` x ``side``, on the GPU if there is one. torch's generator is left alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if name == "shufflenet":
            from .shufflenet import shufflenet

            model = shufflenet(_CLASSES)
        else:
            model = _small_cnn(_CLASSES, side)
    processor = "cuda" if torch.cuda.is_available() else "cpu"
    return model.to(processor, memory_format=torch.channels_last)  # type: ignore[call-overload]


def get_arrays(model: nn.Module) -> dict[str, np.ndarray]:
    """A copy of the model's state, with the state dict's names and types, in C order."""
    return {name: tensor.cpu().numpy().copy() for name, tensor in model.state_dict().items()}


def set_arrays(model: nn.Module, arrays: Mapping[str, np.ndarray]) -> None:
    """Replace the model's whole state."""
    model.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})


def _small_cnn(classes: int, side: int) -> nn.Module:
    """Strides bring every image down to 4 x 4. They come early for large ones, where they save the most."""
    strides = {32: (2, 2, 1, 2), 8: (1, 1, 1, 2)}[side]
    channels = (3, 16, 32, 32, 64)
    layers: OrderedDict[str, nn.Module] = OrderedDict()
    for number, ((inputs, outputs), stride) in enumerate(zip(pairwise(channels), strides, strict=True), 1):
        layers[f"conv{number}"] = nn.Conv2d(inputs, outputs, kernel_size=3, stride=stride, padding=1, bias=False)
        layers[f"norm{number}"] = nn.BatchNorm2d(outputs)
        layers[f"relu{number}"] = nn.ReLU(inplace=True)
    layers.update(flatten=nn.Flatten(), fc=nn.Linear(channels[-1] * 4 * 4, classes))
    return nn.Sequential(layers)
