"""What a compressor is: a device's half and a server's half, in front of any scheme."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..report import Aggregate
from ..settings import LinkSettings
from ..support.arrays import Arrays, Reals
from ..support.errors import SettingError
from ..support.seeds import Stream


@dataclass(frozen=True, kw_only=True)
class CompressorRequest:
    """What one half of a compressor knows in a round."""

    round: int
    """Counted from 1."""
    sections: list[int]
    """The sizes of the tensors in a flat update."""
    shapes: list[tuple[int, ...]]
    """Their shapes. A complex tensor has a last axis of 2."""
    settings: LinkSettings
    broadcast: Arrays
    """What `Compressor.broadcast` gave for this round."""
    state: Arrays
    """What this device, or the server, last remembered."""
    received: Aggregate | None = None
    """On the server, after the transmission: the weighted sum of the compressed values, and the receiver's report."""
    _seed: tuple[int, ...] = field(default=(), repr=False)
    _device: int | None = field(default=None, repr=False)

    def split(self, update: Reals) -> list[Reals]:
        """Each tensor's part of a flat update."""
        return np.split(update, np.cumsum(self.sections, dtype=int))[:-1]

    def shared_rng(self) -> np.random.Generator:
        """A generator that starts alike at each call, on all devices and on the server, and anew in each round."""
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(Stream.COMPRESSOR,)))

    def own_rng(self) -> np.random.Generator:
        """The same, with numbers that only this device has."""
        if self._device is None:
            raise SettingError("it asks for own_rng on the server, where only shared_rng is offered")
        return np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(Stream.COMPRESSOR, self._device)))


class Compressor(ABC):
    """Turns an update into the values that a scheme adds, and their mean back. Write `compress` and `expand`.

    The other methods are optional, and stand here in the order of a round. All work on flat float64 arrays in the
    model's own units. None may change the object, and each may be called more than once in a round.

    ``linear`` declares that both halves are linear, which the preflight check then tests.
    """

    linear: ClassVar[bool] = False

    def broadcast(self, request: CompressorRequest) -> Mapping[str, ArrayLike]:
        """On the server, before the devices train: named arrays for both halves, such as a codebook."""
        return {}

    def compressed_sections(self, request: CompressorRequest) -> Sequence[int]:
        """On both sides: the sizes of the parts of what `compress` returns. Each part gets a range of its own."""
        return request.sections

    @abstractmethod
    def compress(self, update: Reals, request: CompressorRequest) -> Reals:
        """On a device: the values to send. Under error feedback, ``update`` includes the device's memory."""

    @abstractmethod
    def expand(self, mean: Reals, request: CompressorRequest) -> Reals:
        """On the server: the mean update, from the sum of the devices' values over the sum of their weights."""

    def residual(self, update: Reals, sent: Reals, request: CompressorRequest) -> Reals:
        """On a device: what error feedback keeps. ``sent`` holds its values after clipping and the quantiser."""
        return update - self.expand(sent, request)

    def remember_on_device(self, update: Reals, sent: Reals, request: CompressorRequest) -> Mapping[str, ArrayLike]:
        """A device's next state."""
        return request.state

    def remember_on_server(self, update: Reals, request: CompressorRequest) -> Mapping[str, ArrayLike]:
        """The server's next state. ``update`` is what `expand` gave."""
        return request.state
