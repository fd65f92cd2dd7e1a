"""Wraps a torch model for training: NumPy images go in, and class scores come out."""

import numpy as np
import torch
from torch import nn

from .dataset import Dataset
from .parts import Part, describe
from .processor import find_processor
from .scores import scores_in
from .seeding import seeded
from .snapshot import Snapshot
from .state import fits_an_array

_TRIAL_EXAMPLES = 3


class Network:
    """A newly built model for ``data``, on the GPU if there is one. ``seed`` determines its initial weights.

    If a ``snapshot`` of ``part`` is given, the new model is added to it before the model is moved or run.
    """

    def __init__(self, part: Part, data: Dataset, seed: int, snapshot: Snapshot | None = None) -> None:
        self.part = part
        self.data = data
        self.device = find_processor().device
        self._input_type = torch.float32
        if isinstance(part.function, nn.Module):
            raise part.error("is a model that is already built; give its class, or a function that builds it")
        with seeded(seed):
            self.model = model = part.call(shape=data.shape, classes=data.classes)
            if not isinstance(model, nn.Module):
                raise part.error(f"must return a torch.nn.Module, not {describe(model)}")
            self.reuses_weights = snapshot is not None and any(weight in snapshot for weight in model.parameters())
            if snapshot is not None:
                snapshot.add(model)
            for name, value in model.state_dict(keep_vars=True).items():
                if not (nn.parameter.is_lazy(value) or fits_an_array(value)):
                    raise part.error(f"has {name} in its state, which a NumPy array cannot hold")
            model.to(self.device)
            self._warm_up()

    def output(self, images: np.ndarray) -> object:
        """Return the model's raw output for ``images``, which are (n, channels, height, width).

        The model gets the images normalised, and in the contiguous memory format that `Tensor.view` needs.
        """
        pixels = torch.empty(images.shape, dtype=torch.float32)
        pixels.numpy()[:] = images
        mean, std = (torch.tensor(each, device=self.device)[:, None, None] for each in (self.data.mean, self.data.std))
        return self.model(pixels.to(self.device).sub_(mean).div_(std).to(self._input_type))

    def scores(self, images: np.ndarray) -> torch.Tensor:
        """Return the class scores of ``images``, shaped (n, classes)."""
        return scores_in(self.output(images), len(images), self.data.classes, self.part)

    def trial_batch(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a few training images and their labels, for the preflight check and the warm-up."""
        rows = np.arange(_TRIAL_EXAMPLES) % len(self.data.train_labels)
        return self.data.train_images[rows], self.data.train_labels[rows]

    def _warm_up(self) -> None:
        """Let lazy layers create their weights, and find the input's dtype: float32, or else the dtype of a weight."""
        tensors = [*self.model.parameters(), *self.model.buffers()]
        types = dict.fromkeys([torch.float32, *(tensor.dtype for tensor in tensors if tensor.is_floating_point())])
        if len(types) == 1 and not any(map(nn.parameter.is_lazy, tensors)):
            return
        self.model.eval()
        errors = []
        for self._input_type in types:
            try:
                with torch.no_grad():
                    self.output(self.trial_batch()[0])
                return
            except (RuntimeError, ValueError) as error:
                errors.append(error)
        raise errors[-1]
