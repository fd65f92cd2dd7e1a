"""A torch model's state dict as NumPy arrays, and back."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import nn


def get_arrays(model: nn.Module) -> dict[str, np.ndarray]:
    """A copy of the model's state, with the state dict's names and types, in C order."""
    return {name: _as_array(tensor) for name, tensor in model.state_dict().items()}


def set_arrays(model: nn.Module, arrays: Mapping[str, np.ndarray]) -> None:
    """Replace the model's whole state."""
    state = model.state_dict()  # keeps the layers' version metadata, without which they assume an old format
    state.clear()
    state.update({name: torch.tensor(array) for name, array in arrays.items()})
    model.load_state_dict(state)


def fits_an_array(value: object) -> bool:
    """Whether `get_arrays` can take this entry of a state dict."""
    try:
        return isinstance(value, torch.Tensor) and _as_array(value) is not None
    except (TypeError, RuntimeError):
        return False


def tied_names(model: nn.Module) -> dict[str, str]:
    """Map each additional name of a tied tensor in the state dict to the tensor's first name."""
    first: dict[object, str] = {}
    owners = {
        name: first.setdefault((tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype), name)
        for name, tensor in model.state_dict().items()
        if tensor.numel()
    }
    return {name: owner for name, owner in owners.items() if name != owner}


def _as_array(tensor: torch.Tensor) -> np.ndarray:
    """Copy ``tensor`` to a NumPy array. It must be a copy: torch cannot resize a tensor whose memory NumPy shares.

    NumPy has no bfloat16, so that dtype becomes float32, which holds it exactly.
    """
    dtype = torch.float32 if tensor.dtype == torch.bfloat16 else tensor.dtype
    return tensor.detach().to("cpu", dtype, copy=True, memory_format=torch.contiguous_format).numpy(force=True)
