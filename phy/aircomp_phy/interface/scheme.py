"""What a scheme is: a device's half, a server's half, and what it needs of the link."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar

from numpy.typing import ArrayLike

from ..settings import LinkSettings
from ..support.arrays import Arrays, Complexes, Reals
from ..support.parts import Value
from .air import Air
from .device import Device
from .plan import Plan, PlanRequest


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a scheme asks of the link, beyond its class attributes."""

    fixed: Mapping[str, Value] = field(default_factory=dict)
    """Settings, by key, that hold whatever the user sets."""
    coded: bool = False
    """Its frames are the digital ones that the settings describe, which `Air.decode` takes."""
    on_device: bool = False
    """A device makes its waveform once, before it meets its channel. Otherwise `Scheme.send` runs in the emulator."""
    tdma: bool = False
    """One device transmits at a time."""
    largest_group: int = 0
    """The most devices that transmit at once, if that is fewer than ``group-size``. 0 is no limit."""
    fills_airtime: bool = False
    """With ``repeats=0``, `Air.repeats` fills the airtime of digital frames."""
    sounds: bool = False
    """Its plan may ask for `PlanRequest.csi`."""
    burst_frames: int = 0
    """`Scheme.plan_round` runs before each burst of so many frames. With 0, it runs once a round."""
    plan: Callable[[PlanRequest], Plan] | None = None
    """Stands in for `Scheme.plan_round` under these settings. It gets no reports, so devices need not wait for it."""
    power_control: bool = False
    """In a cell, devices turn their power down until all of a group arrive as strong as its weakest, on average."""
    locks_carrier: bool = False
    """Devices tune their carriers to the trigger's, as precoding ones do, and leave ``residual-carrier``."""
    symbols: int = 0
    """The OFDM symbols in an uncoded frame, if they are not the usual 55."""
    values_per_point: float = 0
    """In place of the class attribute, where it depends on the settings."""
    signs_only: bool = False
    """A value's size leaves no trace in what is sent, so devices cannot be weighted."""
    updates_only: bool = False
    """Its total is a step, which means nothing as a model."""
    exact: bool = False
    """It stands for a link without errors: nothing is transmitted, and totals have double precision."""
    genie: str = ""
    """What it takes from `Air.true_total`, in words. Without them, it cannot ask."""
    given: tuple[str, ...] = ()
    """What else it has for free, in words."""


@dataclass(frozen=True)
class Update:
    """One device's flat ``values`` in a ``round``, in the model's own units: not weighted, scaled or clipped.

    ``sections`` gives the sizes of the tensors among them, and ``state`` what the device last remembered.
    """

    values: Reals
    _: KW_ONLY
    round: int
    sections: list[int]
    state: Arrays


@dataclass(frozen=True)
class Sent:
    """What `Scheme.send` may return: the ``samples``, and the values that they have ``represented``, in their shape."""

    samples: Complexes
    represented: Reals


@dataclass(frozen=True)
class Received:
    """What `Scheme.receive` may return: the ``total``, and more.

    ``heard`` says whose values are in it, as ``(devices,)`` or ``(devices, frames)`` flags. Each of the ``numbers``
    is one number, or one for each frame. Its mean over the round's frames is recorded.
    """

    total: Reals
    _: KW_ONLY
    heard: ArrayLike | None = None
    numbers: Mapping[str, ArrayLike] = field(default_factory=dict)


class Scheme(ABC):
    """A way to add the devices' values in the air. Write `send` and `receive`; the link measures all else.

    The other methods are optional, and stand here in the order of a round. No method may change the object: `send`
    and `receive` work on a few frames at a time, on several threads. What lasts is returned by the last two.

    The class attributes say what the scheme needs, and what it is given for free is stated beside its results:

    ``values_per_point``
        A frame has 2,640 data subcarriers, and carries this many values on each.
    ``shared_preamble``
        All the round's devices transmit at once, behind one preamble. The receiver then learns only the sum of
        their channels. Otherwise each has a preamble of its own, and ``group-size`` holds.
    ``precodes``
        A device may ask for an estimate of its own channel, and it corrects its carrier.
    ``uses_levels``
        The server may ask for each tensor's root mean square, which devices report over the control channel.
    ``uses_genie``
        The server may ask for the true total.
    ``uses_antennas``
        The scheme works with several antennas, which add an axis after the frames to all that the server hears.
        A subclass does not inherit this: each class says it for itself.
    """

    values_per_point: ClassVar[float] = 2
    shared_preamble: ClassVar[bool] = False
    precodes: ClassVar[bool] = False
    uses_levels: ClassVar[bool] = False
    uses_genie: ClassVar[bool] = False
    uses_antennas: ClassVar[bool] = False

    def declare_needs(self, settings: LinkSettings) -> Needs:
        """What the scheme asks of the link under these settings."""
        return Needs()

    def prepare_update(self, update: Update) -> Reals:
        """On a device: the values to send in place of the update's, such as those plus an error memory."""
        return update.values

    def report_update(self, update: Update) -> Mapping[str, ArrayLike]:
        """On a device: named numbers about its prepared update, for the plan."""
        return {}

    def plan_round(self, request: PlanRequest) -> Plan:
        """On the server: who sends, and what the devices, the receiver and the channel are told."""
        return Plan()

    @abstractmethod
    def send(self, values: Reals, device: Device) -> Complexes | Sent:
        """A device's ``(frames, period)`` samples for ``(frames, values_per_frame)`` float32 values.

        The devices' mean power must be at most that of points of power 1 in `Device.modulate`.
        """

    @abstractmethod
    def receive(self, air: Air) -> Reals | Received:
        """The server's ``(frames, values_per_frame)`` estimate of the sum of the devices' values."""

    def remember_on_device(self, update: Update, sent: Reals) -> Mapping[str, ArrayLike]:
        """A device's next state. ``sent`` is what it really sent of its prepared update, in the same units."""
        return update.state

    def remember_on_server(self, request: PlanRequest, plan: Plan, mean: Reals) -> Mapping[str, ArrayLike]:
        """The server's next state. ``mean`` is its flat estimate of the senders' mean, in the model's own units."""
        return request.state
