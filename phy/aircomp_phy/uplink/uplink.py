"""A round's whole uplink: who sends in which group and slot, and the total of all that they sent."""

import contextlib
import dataclasses
import math
from collections.abc import Container, Iterator, Mapping, Sequence

import numpy as np

from ..access.medium import Medium
from ..channel.emulator import noise_power
from ..channel.population import Population
from ..frame.trigger import Trigger
from ..frame.waveform import Transmission
from ..report import Aggregate, LinkReport
from ..settings import MAX_DEVICES, MAX_VALUES, LinkSettings
from ..support.arrays import Reals
from ..support.chunks import Chunks
from ..support.errors import SettingError
from ..support.seeds import Seed
from .group import Group
from .link import AnyScheme, scheme_of

POWER_TOLERANCE = 1.1
"""The most that a scheme may spend, over its budget. A frame's prefixes hold more or less than their share."""


class Uplink:
    """The link for ``devices`` that each send ``values`` numbers, under a scheme: a name, or a `Scheme`.

    The server hears ``y(t) = sum((h_u * x_u)(t - delay_u) exp(j phase_u(t))) + noise(t)`` over the devices u, where
    ``*`` is a convolution: equation 2 of arXiv:2111.10508.

    More than ``group-size`` devices are split into groups of even size, which take turns. The SNR holds for the
    largest of them. Each device's power and the noise stay as they are when devices drop out, or when the scheme has
    them take turns or transmit all at once.

    ``population`` is the number of devices that exist, if rounds draw theirs from more. They are counted from 0. A
    custom channel's statistics cover those devices, and by default the devices of the round.

    >>> from aircomp_phy import transmit
    >>> uplink = Uplink(LinkSettings(channel="good"), "digital", devices=2, values=3)
    >>> updates = np.array([[0.5, -0.25, 0.0], [0.25, 0.25, -1.0]])
    >>> sent = {place: transmit(update, *uplink.assignment(place)) for place, update in enumerate(updates)}
    >>> uplink.aggregate(sent, seed=1).total.round(3)
    array([ 0.75,  0.  , -1.  ], dtype=float32)
    """

    def __init__(
        self,
        settings: LinkSettings,
        scheme: AnyScheme = "digital",
        *,
        devices: int,
        values: int,
        population: int | None = None,
    ) -> None:
        self._name, self._scheme = scheme_of(scheme)
        if not 1 <= devices <= MAX_DEVICES:
            raise SettingError(f"devices must be from 1 to {MAX_DEVICES} in a round, not {devices}")
        if not 0 <= values <= MAX_VALUES:
            raise SettingError(f"values, the model's size, must be from 0 to {MAX_VALUES:,}, not {values:,}")
        if population is not None and population < devices:
            raise SettingError(f"population must be at least the round's {devices} devices, not {population}")
        self._devices, self._population = devices, population
        self._settings, self._values = self._scheme._adapt(LinkSettings.taken_from(settings)), values
        groups = math.ceil(devices / (settings.group_size or devices))
        colliding = [group.tolist() for group in np.array_split(range(devices), groups)]
        self._noise_power = noise_power(settings.snr_db, len(colliding[0]))
        self._groups = self._scheme._groups(colliding)
        sizes = sorted(set(map(len, self._groups)), reverse=True)
        self._triggers = {slots: self._scheme._trigger(self._settings, slots, values) for slots in sizes}

    def assignment(self, position: int) -> tuple[Trigger, int]:
        """The trigger and the slot of the round's device number ``position``, counted from 0."""
        for group in self._groups:
            if position in group:
                return self._triggers[len(group)], group.index(position)
        raise ValueError(f"position must be from 0 to {self._groups[-1][-1]}, not {position}")

    def aggregate(
        self,
        sent: Mapping[int, Transmission],
        *,
        seed: Seed,
        chunks: Chunks | None = None,
        device_ids: Sequence[int] | None = None,
        sections: Sequence[int] | None = None,
    ) -> Aggregate:
        """Put the transmissions, by position, on the air, and return what the server makes of them.

        A channel that stays with a device goes by its entry in ``device_ids``, by default its position, and by the
        first number of ``seed``. ``sections`` gives the sizes of the tensors among the values, by default one.
        """
        for position, transmission in sent.items():
            Transmission.from_arrays(transmission.to_arrays(), self.assignment(position)[0])
        if sections is not None and sum(sections) != self._values:
            raise ValueError(f"sections must add up to the {self._values} values, not to {sum(sections)}")
        total, heard = np.zeros(self._values, self._scheme._total_type), np.zeros(self._values, np.int32)
        report, budget = LinkReport(), 0.0
        for medium, positions in self.media(seed, sent, device_ids):
            by_slot = {slot: sent[position] for slot, position in positions.items()}
            with self._named_errors():
                part = Group(self._scheme, medium, by_slot, sections or [self._values]).aggregate(chunks)
            total += part.total.ravel()[: self._values]
            heard += part.heard.repeat(medium.trigger.values_per_frame)[: self._values]
            report += part.report
            budget += LinkReport.of_cost(medium.trigger, part.report.frames + part.report.frames_resent).energy
        # A precoder keeps to its budget only in the long run, which `try_out` checks.
        if report.energy > POWER_TOLERANCE * budget and not self._scheme.precodes:
            raise SettingError(f"scheme {self._name} sends {report.energy / budget:.2f} times its power")
        return Aggregate(total, heard, report)

    def confine(self, aggregate: Aggregate, bounds: Reals) -> Aggregate:
        """What the scheme makes of totals beyond ``bounds``, the largest magnitudes that the true ones can have.

        The paper's system, with its fixed range, knows no bounds.
        """
        if self._settings.range == "fixed":
            return aggregate
        return self._scheme._confine(aggregate, bounds, self.assignment(0)[0])

    def reported_levels(self, tensors: int) -> int:
        """How many numbers each device puts on the control channel for the scheme's sake."""
        return tensors * self._scheme.uses_levels

    def media(
        self, seed: Seed, ready: Container[int], device_ids: Sequence[int] | None = None
    ) -> Iterator[tuple[Medium, dict[int, int]]]:
        """The medium of each group that has a position ready, with those positions by slot."""
        of_round = range(self._devices) if device_ids is None else tuple(sorted(device_ids))
        population = Population(range(self._population) if self._population else of_round, len(self._groups[0]))
        for number, group in enumerate(self._groups):
            positions = {slot: position for slot, position in enumerate(group) if position in ready}
            if positions:
                silent = sum(1 << slot for slot in range(len(group)) if slot not in positions)
                trigger = dataclasses.replace(self._triggers[len(group)], silent=silent)
                devices = tuple(group if device_ids is None else (device_ids[position] for position in group))
                yield Medium(self._settings, trigger, self._noise_power, seed, number, devices, population), positions

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        """A channel's or a decoder's error names that part already."""
        try:
            yield
        except SettingError as error:
            if str(error).startswith(("channel ", "decoder ")):
                raise
            raise SettingError(f"scheme {self._name}: {error}") from None
