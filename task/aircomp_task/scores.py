"""Finds the class scores in what a model returns."""

import dataclasses
from collections.abc import Mapping

import torch

from .parts import Part, describe


def scores_in(output: object, count: int, classes: int, part: Part) -> torch.Tensor:
    """Return the class scores in a model's ``output`` for ``count`` images, shaped (count, classes).

    The scores are the output itself, its ``logits``, or the only one of its tensors that has this shape. Axes of length
    one may be added or missing, as after a pooling layer or a `squeeze`.
    """
    shape = (count, classes)
    scores = output.get("logits", output) if isinstance(output, Mapping) else getattr(output, "logits", output)
    if not isinstance(scores, torch.Tensor):
        fitting = {id(tensor): tensor for tensor in tensors_in(scores) if _fits(tensor, shape)}
        if len(fitting) != 1:
            raise part.error(
                f"returns {describe(scores)} with {len(fitting) or 'no'} tensors of shape {shape}; "
                "return one tensor of scores, or name it logits"
            )
        (scores,) = fitting.values()
    if not _fits(scores, shape):
        raise part.error(f"returns shape {tuple(scores.shape)} for {count} images and {classes} classes, not {shape}")
    if not scores.is_floating_point():
        raise part.error(f"must return real floating-point scores, not {scores.dtype}")
    return scores if scores.shape == shape else scores.reshape(shape)


def tensors_in(output: object) -> list[torch.Tensor]:
    """Return all tensors in ``output``, searching nested tuples, lists, dicts and dataclasses."""
    if isinstance(output, torch.Tensor):
        return [output]
    if dataclasses.is_dataclass(output):
        output = [getattr(output, field.name) for field in dataclasses.fields(output)]
    elif isinstance(output, Mapping):
        output = list(output.values())
    return [tensor for item in output for tensor in tensors_in(item)] if isinstance(output, tuple | list) else []


def _fits(tensor: torch.Tensor, shape: tuple[int, int]) -> bool:
    return [length for length in tensor.shape if length != 1] == [length for length in shape if length != 1]
