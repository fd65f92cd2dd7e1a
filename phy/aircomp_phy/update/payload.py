"""From a model's named arrays to one flat vector for the air, and back.

Floating-point arrays cross the air. Integer buffers and BatchNorm statistics cross the control channel as
side information. Devices and server derive the same layout from the global model, whatever its key order.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

Arrays = Mapping[str, np.ndarray]

STATISTICS_PATTERN = r"(running|moving)_(mean|var|variance)$"
"""The names that PyTorch and Keras give to BatchNorm statistics."""

_VARIANCE = re.compile(r"var(iance)?$")
_FAR_OUT = 1e12  # beyond any range, and its square is still a float32


def _cast(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Give ``values`` the shape and type of ``like``, saturating where a float would overflow."""
    if like.dtype.kind == "f":
        largest = np.finfo(like.dtype).max
        values = np.clip(values, -largest, largest)
    elif like.dtype.kind != "c":
        values = np.rint(values)
    return np.asarray(values).astype(like.dtype).reshape(like.shape)


class Payload:
    """What one round carries, given the global model that it starts from.

    ``kind`` is ``update`` or ``model``. ``tensors`` names the arrays that cross the air, ``size`` counts
    their values, and ``side`` names the rest.

    >>> payload = Payload({"w": np.zeros(2), "steps": np.array(0)}, "update")
    >>> payload.tensors, payload.side
    (['w'], ['steps'])
    >>> payload.pack({"w": np.array([0.1, -0.4]), "steps": np.array(5)}, ranges=[0.8])
    array([ 0.125, -0.5  ], dtype=float32)
    """

    def __init__(self, model: Arrays, kind: str, side_pattern: str = STATISTICS_PATTERN) -> None:
        self.model = model
        self.kind = kind
        self.tensors = sorted(
            name
            for name, array in model.items()
            if array.dtype.kind == "f" and array.size and not re.search(side_pattern, name)
        )
        self.side = sorted(set(model) - set(self.tensors))
        self.size = sum(model[name].size for name in self.tensors)

    def check(self, local: Arrays) -> None:
        """Raise ValueError unless a trained model has the global one's names and shapes, and is finite."""
        if odd := set(local) ^ set(self.model):
            raise ValueError(f"the trained and the global model differ in their arrays: {min(odd)}")
        for name, array in self.model.items():
            if local[name].shape != array.shape:
                raise ValueError(f"{name} has shape {local[name].shape}, not {array.shape}")
            if not np.isfinite(local[name]).all():
                raise ValueError(f"the update of {name} is not finite")

    def values(self, local: Arrays) -> Iterator[np.ndarray]:
        """What a device has to send for each tensor: flat, float64, not yet divided by a range."""
        for name in self.tensors:
            values = local[name].astype(np.float64).ravel()
            if self.kind == "update":
                values -= self.model[name].ravel()
            yield values

    def pack(self, local: Arrays, ranges: Sequence[float], weight: float = 1.0) -> np.ndarray:
        """The float32 vector for the air, weighted, in units of each tensor's range."""
        vector = np.empty(self.size, np.float32)
        for span, values, limit in zip(self._spans(), self.values(local), ranges, strict=True):
            # Whatever is not 0 lies outside a range of 0, and is to be counted as clipped.
            scaled = values * (weight / limit) if limit else 2 * np.sign(values)
            vector[span] = np.clip(scaled, -_FAR_OUT, _FAR_OUT)
        return vector

    def spread(self, levels: np.ndarray, ranges: Sequence[float]) -> np.ndarray:
        """A vector as from `pack`, in which each tensor's values all stand at its level."""
        scaled = np.divide(levels, ranges, out=np.zeros(len(ranges)), where=np.not_equal(ranges, 0))
        sizes = [self.model[name].size for name in self.tensors]
        return np.minimum(scaled, _FAR_OUT).astype(np.float32).repeat(sizes)

    def unpack(self, mean: np.ndarray, unheard: np.ndarray, ranges: Sequence[float]) -> dict[str, np.ndarray]:
        """The next model's tensors, from the mean of the devices' vectors.

        ``unheard`` is, for each value, the share of devices that are missing from ``mean``. They count as
        having left that value unchanged.
        """
        tensors = {}
        for name, span, limit in zip(self.tensors, self._spans(), ranges, strict=True):
            old = self.model[name]
            kept = old.ravel() if self.kind == "update" else old.ravel() * unheard[span]
            tensors[name] = _cast(kept + mean[span].astype(np.float64) * limit, old)
        return tensors

    def pack_side(self, local: Arrays) -> np.ndarray:
        """A device's side information as bytes (uint8), each array in the global model's type."""
        parts = (local[name].astype(self.model[name].dtype).tobytes() for name in self.side)
        return np.frombuffer(b"".join(parts), np.uint8)

    def unpack_side(self, packed: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `pack_side`. Raises ValueError for what would damage the global model."""
        expected = sum(self.model[name].nbytes for name in self.side)
        if packed.dtype != np.uint8 or packed.shape != (expected,):
            raise ValueError(f"side information must be {expected} bytes, not {packed.dtype} {packed.shape}")
        arrays, start = {}, 0
        for name in self.side:
            like = self.model[name]
            array = np.frombuffer(packed[start : start + like.nbytes].tobytes(), like.dtype)
            if not np.isfinite(array).all():
                raise ValueError(f"{name} is not finite")
            if _VARIANCE.search(name) and (array < 0).any():
                raise ValueError(f"{name} is negative")
            arrays[name] = array.reshape(like.shape)
            start += like.nbytes
        return arrays

    def average_side(self, sides: Sequence[Arrays], weights: Sequence[float]) -> dict[str, np.ndarray]:
        """The weighted mean of the devices' side information. What they agree on stays exact."""
        averages = {}
        shares = np.divide(weights, sum(weights))
        for name in self.side:
            stack = np.stack([side[name] for side in sides])
            agreed = (stack == stack[0]).all(axis=0)
            mean = np.where(agreed, 0, np.tensordot(shares, stack, axes=1))
            averages[name] = np.where(agreed, stack[0], _cast(mean, self.model[name]))
        return averages

    def _spans(self) -> Iterator[slice]:
        start = 0
        for name in self.tensors:
            yield slice(start, start := start + self.model[name].size)
