"""What a channel model is asked for, and the random numbers with which it may answer."""

import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..frame.trigger import Trigger
from ..settings import LinkSettings
from ..support.arrays import Arrays, Complexes, Flags, Integers, Reals, phasor
from ..support.errors import SettingError
from ..support.reading import note_read, watched
from ..support.seeds import Draws, Stream
from . import doppler
from .cell import site_of
from .channels import Channels

FADING = ("max-delay", "fractional-delays", "max-cfo-hz", "power-spread-db", "doppler-hz")
"""The settings that a request reads for a channel that fades and then calls `ChannelRequest.arriving`."""

_AN_HOUR = 3600
_GOLDEN_SHARE = (math.sqrt(5) - 1) / 2
"""Steps of this share of a circle stay far from each other, however many there are."""


class ChannelRequest:
    """The channels of ``frames`` frames for ``slots`` devices, at ``antennas``. A model is any
    ``model(request) -> Channels``.

    Its mean power gain should be 1, so that ``snr-db`` holds. It takes all its randomness from here: the result then
    depends on the seed, and not on chunks or threads. ``devices`` names the device in each slot. ``numbers`` counts
    the frames within the round, and is the same in every repeat, group and round: index a trace by `entries`.
    The random numbers last as long as ``coherence`` says, so a model that draws them here follows that setting.
    ``plan`` holds the arrays of `Plan.channel`. It is empty before a plan, and in samples for the channel's statistics.
    """

    def __init__(
        self,
        settings: LinkSettings,
        devices: Sequence[int],
        _draws: Draws,
        _seconds: Reals | None = None,
        _plan: Arrays | None = None,
    ) -> None:
        self.settings, self.devices, self.numbers, self.plan = (
            watched(settings),
            tuple(devices),
            _draws.numbers,
            _plan or {},
        )
        self.frames, self.slots = len(self.numbers), len(self.devices)
        self.antennas = settings.antennas
        self._settings, self._draws, self._seconds, self._calls = settings, _draws, _seconds, Counter[Stream]()

    @property
    def seconds(self) -> Reals:
        """When each frame starts on the run's timetable. A sample for the channel's statistics has a random moment."""
        note_read("round-gap-seconds")
        if self._seconds is not None:
            return self._seconds
        moment = dataclasses.replace(self._draws, numbers=np.zeros(1, int)).uniform(Stream.PLAN, 1).item()
        return _AN_HOUR * moment + self.numbers * Trigger().frame_seconds

    def uniform(self, count: int = 1, *, lasting: bool = False) -> Reals:
        """``(frames, slots, count)`` new numbers from 0 up to 1.

        ``lasting`` ones stay with a device for the run, and so do all under ``coherence=doppler``.
        """
        return self._draw(Draws.uniform, Stream.OWN_CHANNEL, count, lasting)

    def gaussian(self, count: int = 1, *, lasting: bool = False) -> Complexes:
        """As `uniform`, but circular complex Gaussians of power 1. Under ``coherence=doppler`` they fade with time."""
        if lasting or self.settings.coherence != "doppler":
            return self._draw(Draws.gaussian, Stream.PATHS, count, lasting)
        own = self._of_devices(self._next_call(Stream.PATHS))
        amplitudes = own.gaussian(Stream.DOPPLER, count * doppler.SINUSOIDS).reshape(self.slots, count, -1)
        shares = own.uniform(Stream.PATHS, doppler.SINUSOIDS)
        return doppler.fading(amplitudes, shares, self.seconds, self.settings.doppler_hz)

    def plane_wave(self, radians: ArrayLike) -> Complexes:
        """What each antenna gets of waves from these angles to the array's normal. It adds an axis of antennas."""
        return phasor(np.pi * np.sin(radians)[..., None] * np.arange(self.antennas))

    @property
    def line_of_sight(self) -> Flags:
        """``(slots,)``: which devices see the access point. Without a cell, none does."""
        settings, seed = self._settings, self._draws.run_seed
        return np.array([settings.has_cell and site_of(settings, seed, each).line_of_sight for each in self.devices])

    def entries(self, length: int) -> Integers:
        """``(frames, slots)`` indices into a trace of ``length`` measurements.

        Consecutive frames read consecutive entries, and wrap around. Each seed, round and group starts at a random
        entry. A frame's slots and repeats all get different entries, as far as the trace has that many. Under
        ``coherence=round`` or ``run``, a device keeps one random entry for that long.
        """
        if not isinstance(length, int | np.integer) or length < 1:
            raise SettingError(f"request.entries needs the trace's length, a whole number from 1, not {length!r}")
        if self.settings.coherence in ("round", "run"):
            return (self._draw(Draws.uniform, Stream.TRACE, 1, False)[..., 0] * length).astype(int)
        group, repeat = self._draws.place[:2]
        share = Draws(self._draws.seed, np.zeros(1, int), (group,)).uniform(Stream.TRACE, 1).item()
        stride = next(n for n in itertools.count(round(_GOLDEN_SHARE * length)) if math.gcd(n, length) == 1)
        starts = int(share * length) + stride * (repeat * self.slots + np.arange(self.slots))
        return (self.numbers[:, None] + starts) % length

    def arriving(self, paths: ArrayLike) -> Channels:
        """``(frames, slots, paths)`` gains one sample apart, with the `amplitudes`, `delays` and `cfo_hz` below.

        With several antennas, the gains are ``(frames, slots, antennas, paths)``.
        """
        paths = np.asarray(paths)
        if paths.ndim not in (3, 4) or paths.shape[:2] != (self.frames, self.slots):
            raise SettingError(f"the gains have shape {paths.shape}, not ({self.frames}, {self.slots}, paths)")
        amplitudes = np.expand_dims(self.amplitudes, tuple(range(2, paths.ndim)))
        return Channels.of_paths(amplitudes * paths, self.delays, self.cfo_hz)

    @property
    def phases(self) -> Reals:
        """``(frames, slots)``, uniform over a turn, in radians. Under ``coherence=doppler`` each has its own shift."""
        if self.settings.coherence != "doppler":
            return 2 * np.pi * self._usual[0]
        shifts = doppler.shifts_hz(self._of_devices(0).uniform(Stream.OWN_SHIFT, 1)[:, 0], self.settings.doppler_hz)
        return 2 * np.pi * ((self._usual[0] + self.seconds[:, None] * shifts) % 1)

    @property
    def delays(self) -> Reals:
        """``(frames, slots)``, in samples, as ``max-delay`` and ``fractional-delays`` ask."""
        share, latest = self._usual[1], self.settings.max_delay
        return share * latest if self.settings.fractional_delays else np.floor(share * (latest + 1))

    @property
    def cfo_hz(self) -> Reals:
        """``(frames, slots)``, uniform within ``max-cfo-hz``."""
        return (2 * self._usual[2] - 1) * self.settings.max_cfo_hz

    @property
    def amplitudes(self) -> Reals:
        """``(frames, slots)``, uniform in dB over ``power-spread-db``, with a mean power of 1."""
        span_db = 0.0 if self._settings.has_cell else self.settings.power_spread_db
        powers, half_span = 10 ** ((self._usual[3] - 0.5) * span_db / 10), span_db * np.log(10) / 20
        return np.sqrt(powers / (np.sinh(half_span) / half_span if half_span else 1))

    @cached_property
    def _usual(self) -> Reals:
        return self._draw(Draws.uniform, Stream.CHANNELS, 4, False).transpose(2, 0, 1)

    def _draw(
        self, draw: Callable[[Draws, Stream, int], NDArray], stream: Stream, count: int, lasting: bool
    ) -> NDArray:
        call, draws = self._next_call(stream), self._draws
        if lasting or self.settings.coherence != "frame":
            own = self._of_devices(call, for_round=not lasting and self.settings.coherence == "round")
            return np.tile(draw(own, stream, count), (self.frames, 1, 1))
        draws = dataclasses.replace(draws, place=(*draws.place, call)) if call else draws
        return draw(draws, stream, self.slots * count).reshape(self.frames, self.slots, count)

    def _next_call(self, stream: Stream) -> int:
        self._calls[stream] += 1
        return self._calls[stream] - 1

    def _of_devices(self, call: int, *, for_round: bool = False) -> Draws:
        """Numbers that go by the device, whatever its group, slot or frame."""
        return Draws(
            self._draws.seed if for_round else self._draws.run_seed, np.array(self.devices, np.uint64), (call,)
        )
