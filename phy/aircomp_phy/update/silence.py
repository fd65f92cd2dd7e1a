"""Tensors that do not move take no airtime."""

from collections.abc import Collection, Sequence

import numpy as np

from .payload import Payload


class Silence:
    """A payload without the tensors at the indices ``silent``. ``sizes`` and ``size`` count the values that are left.

    >>> silence = Silence(Payload({"a": np.ones(1), "b": np.ones(2), "c": np.ones(1)}, "update"), [1])
    >>> silence.cut(np.array([5, 6, 7, 8])), silence.fill(np.array([5, 8]))
    (array([5, 8]), array([5, 0, 0, 8]))
    """

    def __init__(self, payload: Payload, silent: Collection[int]) -> None:
        self._is_sent = ~np.isin(range(len(payload.sizes)), list(silent))
        self._flags = self._is_sent.repeat(payload.sizes) if silent else None
        self.sizes: list[int] = np.compress(self._is_sent, payload.sizes).tolist()
        self.size = sum(self.sizes)

    def zeroed(self, ranges: Sequence[float]) -> list[float]:
        """The ranges, with 0 for each silent tensor."""
        return [limit if is_sent else 0.0 for limit, is_sent in zip(ranges, self._is_sent, strict=True)]

    def cut(self, vector: np.ndarray) -> np.ndarray:
        """The part of the payload's vector that is sent."""
        return vector if self._flags is None else vector[self._flags]

    def fill(self, sent: np.ndarray) -> np.ndarray:
        """The inverse of `cut`, with zeros."""
        if self._flags is None:
            return sent
        vector = np.zeros(len(self._flags), sent.dtype)
        vector[self._flags] = sent
        return vector
