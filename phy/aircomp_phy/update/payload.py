"""From a model's named arrays to one flat vector for the air, and back.

Real and complex floating-point arrays cross the air. Integer buffers, BatchNorm statistics and arrays that hold
infinity, such as masks, cross the control channel as side information. Under ``statistics=air``, BatchNorm
statistics cross the air too, and the side information is deflated.
"""

import copy
import functools
import itertools
import operator
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..kernels.arrays import Arrays, all_finite
from ..kernels.cache import kernel
from .statistics import STATISTICS_PATTERN, VARIANCE, change_of, changed_by, is_statistic

Layout = list[tuple[str, tuple[int, ...], str]]
"""The name, shape and type of each array."""

NOT_FINITE = "is not finite"
"""The end of the reason that is given for dropping a device that has diverged."""

FAR_OUT = 1e12
"""No value that is sent is larger, so that its square is still a float32."""

_LARGEST = float(np.finfo(np.float32).max)


_spelling = functools.cache(operator.attrgetter("str"))  # NumPy formats a type's name anew each time


def layout_of(trained: Arrays, model: Arrays) -> Layout:
    """The layout of the mean of such trained models, in the order of the global ``model``.

    >>> layout_of({"new": np.ones(2, "f4"), "w": np.array(1)}, {"w": np.array(0.0), "body": np.ones(9)})
    [('w', (), '<f8'), ('new', (2,), '<f4')]
    """
    layout = []
    for name in [name for name in model if name in trained] + sorted(trained.keys() - model.keys()):
        array = trained[name]
        typed = array if array.dtype.kind in "fc" else model.get(name, array)
        layout.append((name, array.shape, _spelling(typed.dtype)))
    return layout


def ties_in(model: Arrays) -> dict[str, str]:
    """Find tied weights: map each further name of equal arrays to the first name.

    Constant arrays are often equal by chance, and prove no tie.

    >>> ties_in({"embedding": np.arange(3.0), "bias": np.zeros(3), "head": np.arange(3.0)})
    {'head': 'embedding'}
    """
    if len({array.shape for array in model.values()}) == len(model):
        return {}
    forms = Counter((array.shape, array.dtype) for array in model.values())
    firsts, ties = dict[tuple, str](), {}
    for name in sorted(name for name, array in model.items() if forms[array.shape, array.dtype] > 1 and array.size):
        if (first := firsts.setdefault((model[name].shape, model[name].dtype, model[name].tobytes()), name)) != name:
            ties[name] = first
    return ties if any((model[name] != model[name].flat[0]).any() for name in ties) else {}


def _starting_point(model: Arrays, layout: Layout) -> dict[str, np.ndarray]:
    """The global model in that layout. What it lacks, or has in another shape, starts from zero."""
    arrays = {}
    for name, shape, dtype in layout:
        fits = (
            name in model and model[name].shape == tuple(shape) and np.can_cast(model[name].dtype, dtype, "same_kind")
        )
        arrays[name] = model[name].astype(dtype, copy=False) if fits else np.zeros(shape, dtype)
    return arrays


def _reals(array: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A flat float64 copy. Where ``like`` is complex, real and imaginary parts are interleaved."""
    return array.astype(np.complex128 if like.dtype.kind == "c" else np.float64).ravel().view(np.float64)


def _change(new: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The difference of their `_reals`."""
    if old.dtype.kind == "c":
        return _reals(new, old) - _reals(old, old)
    return np.subtract(new, old, dtype=np.float64).ravel()


def _cast(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Give ``values`` the shape and type of ``like``, saturating where a finite float would overflow."""
    if like.dtype.kind == "f":
        largest = np.finfo(like.dtype).max
        if not np.abs(values).max(initial=0) <= largest:
            values = np.where(np.isinf(values), values, np.clip(values, -largest, largest))
    elif like.dtype.kind != "c":
        values = np.rint(values)
    return np.asarray(values).astype(like.dtype).reshape(like.shape)


@kernel()
def _scale(values: np.ndarray, factor: float, limit: float, out: np.ndarray) -> None:
    for index in range(len(values)):
        scaled = values[index] * factor
        out[index] = limit if scaled > limit else -limit if scaled < -limit else scaled


def _turned_infinite(array: np.ndarray, before: np.ndarray) -> bool:
    return not all_finite(array) and bool((np.isfinite(before) & ~np.isfinite(array)).any())


def _turned_negative(variances: np.ndarray, before: np.ndarray) -> bool:
    """Server momentum can take a variance below zero, and a device then only carries that on."""
    return bool(((variances < 0) & (before >= 0)).any())


def _inflated(packed: np.ndarray, most: int) -> np.ndarray:
    try:
        return np.frombuffer(zlib.decompressobj().decompress(packed.tobytes(), most + 1), np.uint8)
    except zlib.error:
        raise ValueError("side information is damaged") from None


class WithValues(dict[str, np.ndarray]):
    """A trained model that keeps its `Payload.values`, which a device's steps read several times."""

    def __init__(self, model: Arrays, payload: "Payload") -> None:
        super().__init__(model)
        self.payload = payload
        self.kept = list(payload.values(model))


class Payload:
    """What one round carries, given the global model that it starts from, and the trained models' ``layout``.

    ``kind`` is ``update`` or ``model``. ``tensors`` names the arrays that cross the air, ``sizes`` and ``size`` count
    their values, ``statistics`` names those that follow them there, and ``side`` names the rest. ``ties`` gives, for
    each further name of a tensor, the one that is sent. ``route`` is the setting ``statistics``.

    >>> payload = Payload({"w": np.zeros(2), "steps": np.array(0)}, "update")
    >>> payload.tensors, payload.side
    (['w'], ['steps'])
    >>> payload.pack({"w": np.array([0.1, -0.4]), "steps": np.array(5)}, ranges=[0.8])
    array([ 0.125, -0.5  ], dtype=float32)
    """

    def __init__(
        self,
        model: Arrays,
        kind: str,
        side_pattern: str = STATISTICS_PATTERN,
        layout: Layout | None = None,
        ties: Mapping[str, str] | None = None,
        route: str = "control",
    ) -> None:
        self.model = model = model if layout is None else _starting_point(model, layout)
        self.kind, self._side_pattern, self._route = kind, side_pattern, route
        self.tensors = sorted(
            name
            for name, array in model.items()
            if array.dtype.kind in "fc" and array.size and not re.search(side_pattern, name) and all_finite(array)
        )
        rest, on_air = set(model) - set(self.tensors), set(self.tensors)
        self.statistics = sorted(name for name in rest if route == "air" and is_statistic(name, model[name]))
        self.side = sorted(rest - set(self.statistics))
        pairs = [
            (name, first)
            for name, first in (ties or {}).items()
            if {name, first} <= on_air and first not in (ties or {})
        ]
        self.ties = {name: first for name, first in pairs if model[name].shape == model[first].shape}
        self.tensors = [name for name in self.tensors if name not in self.ties]
        self.sizes = [model[name].size * (2 if model[name].dtype.kind == "c" else 1) for name in self.tensors]
        self.size = sum(self.sizes)

    @staticmethod
    def of_shapes(shapes: Mapping[str, tuple[int, ...]]) -> "Payload":
        """The payload of updates to a model of zeros with these shapes."""
        return Payload({name: np.broadcast_to(0.0, shape) for name, shape in shapes.items()}, "update")

    @functools.cached_property
    def layout(self) -> Layout:
        """The layout of the global model."""
        return layout_of(self.model, self.model)

    def laid_out(self, layout: Layout | None, ties: Mapping[str, str]) -> "Payload":
        """The payload for trained models with these ties, and this layout if it differs from the global model's."""
        if layout is None and ties == self.ties:
            return self
        return Payload(self.model, self.kind, self._side_pattern, layout, ties, self._route)

    def replaced(self, tensors: Arrays) -> "Payload":
        """The payload of a device whose copy of the global model has other values in these tensors."""
        own = copy.copy(self)
        own.model = {name: tensors.get(self.ties.get(name, name), array) for name, array in self.model.items()}
        return own

    def check(self, local: Arrays) -> None:
        """Raise ValueError unless a trained model has these names and shapes, and is finite where it was."""
        if local.keys() != self.model.keys():
            odd = min(local.keys() ^ self.model.keys())
            raise ValueError(f"the trained and the global model differ in their arrays: {odd}")
        for name, array in self.model.items():
            trained = local[name]
            if trained.shape != array.shape:
                raise ValueError(f"{name} has shape {trained.shape}, not {array.shape}")
            if trained.dtype.kind == "c" and array.dtype.kind != "c":
                raise ValueError(f"{name} has type {trained.dtype}, not {array.dtype}")
            if _turned_infinite(trained, array):
                raise ValueError(f"the update of {name} {NOT_FINITE}")
        for name in filter(VARIANCE.search, self.statistics):
            if _turned_negative(local[name], self.model[name]):
                raise ValueError(f"{name} is negative")
        for name, first in self.ties.items():
            if not np.array_equal(local[name], local[first]):
                raise ValueError(f"{name} is no longer tied to {first}")

    def values(self, local: Arrays, kind: str | None = None) -> Iterator[np.ndarray]:
        """What a device has to send for each tensor: flat, float64, not yet divided by a range."""
        if isinstance(local, WithValues) and local.payload is self and kind in (None, self.kind):
            return iter(local.kept)
        convert = _change if (kind or self.kind) == "update" else _reals
        return (convert(local[name], self.model[name]) for name in self.tensors)

    def flat(self, local: Arrays) -> np.ndarray:
        """All of a device's `values` in one new vector."""
        return np.concatenate([np.empty(0), *self.values(local)])

    def with_values(self, local: Arrays, flat: np.ndarray) -> Arrays:
        """The trained model that would have these `flat` values, in double precision."""
        tensors = {}
        for name, span in zip(self.tensors, self.spans(), strict=True):
            old = self.model[name]
            new = flat[span] + _reals(old, old) * (self.kind == "update")
            tensors[name] = (new.view(np.complex128) if old.dtype.kind == "c" else new).reshape(old.shape)
        return {**local, **tensors}

    def of(self, flat: np.ndarray) -> Arrays:
        """The trained model that would have these `flat` values, without the side information."""
        return self.with_values({}, flat)

    def rescaled(self, vector: np.ndarray, ranges: Sequence[float]) -> np.ndarray:
        """Convert a vector as from `pack` back to the units of the model's weights."""
        return vector * np.repeat(ranges, self.sizes)

    def pack(self, local: Arrays, ranges: Sequence[float], weight: float = 1.0) -> np.ndarray:
        """The float32 vector for the air, weighted, in units of each tensor's range."""
        vector = np.empty(self.size, np.float32)
        for span, values, limit in zip(self.spans(), self.values(local), ranges, strict=True):
            if limit:
                _scale(values, weight / limit, FAR_OUT, vector[span])
            else:  # whatever is not 0 lies outside a range of 0, and is to be counted as clipped
                vector[span] = 2 * np.sign(values * weight)
        return vector

    def exact(self, local: Arrays, weight: float) -> np.ndarray:
        """The weighted float32 vector in the units of the model's weights, for measurements."""
        vector = np.empty(self.size, np.float32)
        for span, values in zip(self.spans(), self.values(local), strict=True):
            _scale(values, float(weight), _LARGEST, vector[span])
        return vector

    def energy_beyond(self, local: Arrays, ranges: Sequence[float], weight: float) -> float:
        """The part of the weighted update's sum of squares that is gone once its values are clipped to the ranges."""
        lost = 0.0
        for values, update, limit in zip(self.values(local), self.values(local, "update"), ranges, strict=True):
            if (beyond := np.abs(values) * weight > limit).any():
                whole, excess = np.abs(update[beyond]) * weight, np.abs(values[beyond]) * weight - limit
                lost += float(np.sum(whole**2 - np.maximum(whole - excess, 0) ** 2))
        return lost

    def bounds(self, peaks: Sequence[np.ndarray], weights: Sequence[float], ranges: Sequence[float]) -> np.ndarray:
        """The largest magnitudes that the sum of the devices' `pack` can have, given each one's peak in each tensor."""
        levels = np.dot(weights, peaks)
        scaled = np.divide(levels, ranges, out=np.zeros(len(ranges)), where=np.not_equal(ranges, 0))
        return np.minimum(scaled, FAR_OUT).astype(np.float32).repeat(self.sizes)

    def unpack(self, mean: np.ndarray, unheard: np.ndarray, ranges: Sequence[float]) -> dict[str, np.ndarray]:
        """The next model's tensors, from the mean of the devices' vectors.

        ``unheard`` is, for each value, the share of devices that are missing from ``mean``. They count as
        having left that value unchanged.
        """
        tensors = {}
        for name, span, limit in zip(self.tensors, self.spans(), ranges, strict=True):
            old = self.model[name]
            kept = _reals(old, old) * (1 if self.kind == "update" else unheard[span])
            new = kept + mean[span].astype(np.float64) * limit
            tensors[name] = _cast(new.view(np.complex128) if old.dtype.kind == "c" else new, old)
        return tensors | {name: tensors[first] for name, first in self.ties.items()}

    def statistics_changes(self, local: Arrays) -> list[np.ndarray]:
        """What a device has to send for each of the ``statistics``."""
        return [change_of(name, self.model[name], local[name]) for name in self.statistics]

    def changed_statistics(self, mean: np.ndarray) -> dict[str, np.ndarray]:
        """The next model's statistics, from the mean of the devices' `statistics_changes` in one vector."""
        olds = {name: self.model[name] for name in self.statistics}
        changes = np.split(mean, np.cumsum([old.size for old in olds.values()], dtype=int))[:-1]
        pairs = zip(olds.items(), changes, strict=True)
        return {name: _cast(changed_by(name, old, change), old) for (name, old), change in pairs}

    def pack_side(self, local: Arrays) -> np.ndarray:
        """A device's side information as bytes (uint8), each array in the global model's type."""
        packed = self._side_bytes(local)
        if self._route == "air":  # what has not changed then takes next to nothing
            return np.frombuffer(zlib.compress((packed ^ self._side_bytes(self.model)).tobytes()), np.uint8)
        return packed

    def unpack_side(self, packed: np.ndarray) -> dict[str, np.ndarray]:
        """The inverse of `pack_side`. Raises ValueError for what would damage the global model."""
        expected = sum(self.model[name].nbytes for name in self.side)
        packed = _inflated(packed, expected) if self._route == "air" else packed
        if packed.dtype != np.uint8 or packed.shape != (expected,):
            raise ValueError(f"side information must be {expected} bytes, not {packed.dtype} {packed.shape}")
        packed = packed ^ self._side_bytes(self.model) if self._route == "air" else packed
        arrays, start = {}, 0
        for name in self.side:
            like = self.model[name]
            array = np.frombuffer(packed[start : start + like.nbytes].tobytes(), like.dtype)
            if _turned_infinite(array, like.ravel()):
                raise ValueError(f"{name} {NOT_FINITE}")
            if VARIANCE.search(name) and _turned_negative(array, like.ravel()):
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
            with np.errstate(invalid="ignore"):
                mean = np.where(agreed, 0, np.tensordot(shares, stack, axes=1))
            averages[name] = np.where(agreed, stack[0], _cast(mean, self.model[name]))
        return averages

    def spans(self) -> Iterator[slice]:
        """Each tensor's slice of the vector."""
        return itertools.starmap(slice, itertools.pairwise(itertools.accumulate(self.sizes, initial=0)))

    def _side_bytes(self, local: Arrays) -> np.ndarray:
        parts = [local[name].astype(self.model[name].dtype).tobytes() for name in self.side]
        return np.frombuffer(b"".join(parts), np.uint8)
