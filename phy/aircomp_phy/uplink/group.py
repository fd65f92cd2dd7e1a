"""One group's transmission under any scheme. Airtime, energy and errors are measured here, outside the scheme."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..access.burst import Burst
from ..access.medium import Medium
from ..access.sounding import Sounding
from ..channel.channels import Channels
from ..frame import framing
from ..frame.waveform import Transmission, Waveform
from ..interface import Air, Received
from ..interface.air import ServerKnowledge
from ..interface.device import DeviceKnowledge
from ..report import LinkReport, nominal_energy
from ..support.arrays import Integers, Reals
from ..support.chunks import Chunks, chunks_of
from ..support.errors import SettingError
from .link import Link
from .planning import Briefing, Schedule, make_plan
from .returns import checked
from .transmit import send_frames

_MOST_UNCODED_FRAMES = 1024
"""Of all slots and repeats in one chunk, which a scheme may hold at once: 40 MB of samples."""


class Group:
    """What the devices at ``positions``, by slot, have ``sent``, on its way through ``medium``.

    `cross` fills in the frames' ``total``, which ``(slots, frames)`` were ``sending`` and ``heard``, the scheme's
    ``numbers`` for each frame, and for a scheme that remembers, what its `send` has ``represented`` in the emulator.
    """

    def __init__(
        self,
        link: Link,
        medium: Medium,
        positions: Mapping[int, int],
        sent: Mapping[int, Transmission],
        sections: Sequence[int],
        briefing: Briefing,
    ) -> None:
        self._link, self._medium, self._positions, self._briefing = link, medium, positions, briefing
        self._sent = {slot: sent[position] for slot, position in positions.items()}
        self._trigger = trigger = medium.trigger
        self._repeats = link.repeats(trigger)
        self._levels = self._tensor_levels(sections) if link.scheme.uses_levels else None
        # Values add only on a common scale. A device that made its waveform before it knew that scale sets its
        # amplifier to it, such that the devices' mean power is that of a digital one.
        self._rms = np.ones(trigger.slots, np.float32)
        self._rms[trigger.active] = [each.rms or 1 for each in self._sent.values()]
        self._scale = np.sqrt(np.mean(np.square(self._rms[trigger.active], dtype=np.float64)))
        self._amplifiers = (
            (self._rms / self._scale).astype(np.float32) if trigger.analog and not trigger.deferred else None
        )

        shape = (trigger.frames, trigger.values_per_frame)
        self.total: Reals = np.zeros(shape, np.float64 if link.needs.exact else np.float32)
        self.sending, self.heard = np.zeros((2, trigger.slots, trigger.frames), bool)
        self.numbers: dict[str, Reals] = {}
        self.represented = {slot: np.zeros(shape) for slot in positions if link.remembers and trigger.deferred}
        self._times_sent, self._energies = np.zeros(trigger.frames, int), np.zeros(trigger.frames)
        self._is_measured = trigger.deferred or any(each.energies is not None for each in self._sent.values())
        self._bits = {slot: each.truth for slot, each in self._sent.items() if not (trigger.analog or trigger.deferred)}

    def cross(self, chunks: Chunks | None) -> tuple[LinkReport, float]:
        """Have all frames received. Return the counts, and the energy that nominal power would have taken."""
        trigger = self._trigger
        chunks = chunks or chunks_of(trigger.slots * trigger.period)
        most = max(_MOST_UNCODED_FRAMES // (trigger.slots * self._repeats), 1) if trigger.analog else chunks.frames
        chunks = dataclasses.replace(chunks, frames=self._link.needs.burst_frames or min(chunks.frames, most))
        counts = sum(chunks.map(self._receive, trigger.frames), LinkReport())
        frames_sent = int(self._times_sent.sum())
        frames = int(self.sending.any(axis=0).sum()) if frames_sent else 0
        budget = int((self.sending * self._times_sent).sum()) * nominal_energy(trigger)
        cost = LinkReport(
            airtime_seconds=frames_sent * trigger.frame_seconds,
            energy=float(self._energies.sum()) if self._is_measured else budget,
            frames=frames,
            frames_resent=frames_sent - frames,
            sums=trigger.frames * self._link.needs.exact,  # none of which is wrong
        )
        if self.represented:
            self._finish_represented()
        return cost + counts, budget

    def _receive(self, chunk: slice) -> LinkReport:
        """One burst, from its plan to its totals."""
        numbers, plans = np.arange(chunk.start, chunk.stop), list[Schedule]()
        plan = functools.partial(self._plan, plans, numbers)
        slots = [
            slot
            for slot, position in self._positions.items()
            if not self._link.needs.burst_frames or position in plan(0).senders
        ]
        self.sending[slots, chunk] = True
        counts, found = LinkReport(), dict[str, Any]()
        if slots:
            counts, found = self._receive_from(slots, chunk, plan)
        for name in {name for each in plans for name in each.plan.numbers}:
            found[name] = np.mean([each.plan.numbers[name] for each in plans if name in each.plan.numbers])
        for name, values in found.items():
            self.numbers.setdefault(name, np.full(self._trigger.frames, np.nan))[chunk] = values
        return sum((each.cost for each in plans), counts)

    def _plan(self, plans: list[Schedule], numbers: Integers, attempt: int) -> Schedule:
        """The plan in force. A burst's is made anew for each repeat, for the devices that its first chose."""
        if not self._link.needs.burst_frames:
            return self._briefing.schedule
        while len(plans) <= attempt:
            seats = {
                own: (self._medium, slot)
                for slot, own in self._positions.items()
                if not plans or own in plans[0].senders
            }
            plans.append(make_plan(self._link, self._briefing, seats, numbers, len(plans)))
            if plans[-1].senders != plans[0].senders:
                raise SettingError("its plan for a repeat leaves out a device that sent the burst before")
        return plans[attempt]

    def _receive_from(self, slots: list[int], chunk: slice, plan: Callable[[int], Schedule]) -> tuple[LinkReport, dict]:
        link, medium, numbers = self._link, self._medium.of_slots(slots), np.arange(chunk.start, chunk.stop)
        bits: dict[int, Any] = {slot: each[chunk] for slot, each in self._bits.items() if each is not None}

        def answer(rows: Integers | slice, attempt: int) -> tuple[dict[int, Waveform], Channels]:
            self._times_sent[numbers[rows]] += 1
            channels = medium.channels(numbers[rows], attempt, plan(attempt).for_channel)
            if not self._trigger.deferred:
                return {slot: self._stored(slot, chunk, rows) for slot in slots}, channels
            return self._made(medium, numbers, rows, attempt, channels, plan(attempt), bits)

        burst = Burst(medium, numbers, answer, None if self._amplifiers is None else self._amplifiers[slots])
        known = ServerKnowledge(
            rms=self._rms[slots],
            scale=self._scale,
            repeats=self._repeats,
            plan=lambda attempt: plan(attempt).for_receiver([self._positions[slot] for slot in slots]),
            state=self._briefing.server_state,
            precodes=link.scheme.precodes,
            levels=None if self._levels is None else self._levels[chunk],
            true_total=self._values(slots, chunk).astype(self.total.dtype).sum(axis=0) if link.needs.genie else None,
        )
        result = link.scheme.receive(Air(burst, known))
        result = result if isinstance(result, Received) else Received(result)
        self.total[chunk] = checked("total", result.total, self.total[chunk].shape)
        self.heard[slots, chunk] = _heard(result, burst)
        found = {
            name: checked(name, each, (len(numbers),) * bool(np.ndim(each)), "bfiu")
            for name, each in result.numbers.items()
        }
        if not burst.decoded:
            return LinkReport(), found
        return burst.decoded.report([bits[slot] for slot in slots] if bits.keys() >= {*slots} else None), found

    def _stored(self, slot: int, chunk: slice, rows: Integers | slice) -> Waveform:
        """The waveform that the device made itself."""
        sent, amplifier = self._sent[slot], 1 if self._amplifiers is None else self._amplifiers[slot]
        if self._is_measured:
            own = nominal_energy(self._trigger) if sent.energies is None else sent.energies[chunk][rows]
            self._energies[chunk][rows] += own * amplifier**2
        waveform = sent.waveform[chunk][rows]
        return Waveform(waveform.samples, waveform.gains * amplifier)

    def _made(
        self,
        medium: Medium,
        burst: Integers,
        rows: Integers | slice,
        attempt: int,
        channels: Channels,
        plan: Schedule,
        bits: dict,
    ) -> tuple[dict[int, Waveform], Channels]:
        """Run the devices' `send` now. Also the channels that its frames meet."""
        numbers, waveforms = burst[rows], {}
        draws, energy = medium.draws(numbers, attempt), np.zeros(len(numbers))
        sounding = Sounding(medium.settings, channels, draws) if self._link.scheme.precodes else None
        for slot in medium.trigger.active:
            position = self._positions[slot]
            state = self._briefing.device_states.get(position, {})
            known = DeviceKnowledge(plan.for_device(position), state, sounding, medium.population if sounding else None)
            values = np.asarray(self._sent[slot].truth)[numbers]
            frames = send_frames(values, medium.trigger, slot, self._scale, draws, known)
            waveforms[slot], energy = frames.waveform, energy + frames.energies  # type: ignore[operator]
            if frames.bits is not None:
                packed = bits.setdefault(slot, np.zeros((len(burst), medium.trigger.source_bytes), np.uint8))
                packed[rows] = np.packbits(frames.bits, axis=-1)
            if self.represented:
                np.add.at(self.represented[slot], numbers, frames.represented)
        np.add.at(self._energies, numbers, energy)
        return waveforms, sounding.corrected() if sounding else channels

    def _finish_represented(self) -> None:
        """The mean over a frame's transmissions. A frame that only a genie has read stands for its values."""
        times = self._times_sent[:, None]
        for slot, added in self.represented.items():
            whole = np.where(times > 0, added / np.maximum(times, 1), np.asarray(self._sent[slot].truth))
            added[:] = whole * self.sending[slot, :, None]

    def _values(self, slots: Sequence[int], chunk: slice = slice(None)) -> Reals:
        """``(slots, frames, values_per_frame)``, for a genie or a report. Digital ones have been quantised."""
        truths = np.array([np.asarray(self._sent[slot].truth)[chunk] for slot in slots])
        if truths.dtype != np.uint8:
            return truths
        bits = np.unpackbits(truths, axis=-1, count=self._trigger.source_bits)
        return np.array([framing.to_total(own[None], self._trigger) for own in bits])

    def _tensor_levels(self, sections: Sequence[int]) -> Reals:
        squares = sum(np.square(self._values([slot]), dtype=np.float64).ravel() for slot in self._sent)
        tensors = np.split(np.asarray(squares), np.cumsum(sections))[:-1]
        levels = [np.sqrt(tensor.sum() / max(tensor.size * len(self._sent), 1)) for tensor in tensors]
        return framing.split(np.repeat(levels, sections).astype(np.float32), self._trigger)


def _heard(result: Received, burst: Burst) -> np.ndarray:
    """What the scheme says or, failing that, the decoder."""
    shape = (len(burst.medium.trigger.active), len(burst.numbers))
    if result.heard is None:
        return burst.decoded.usable(burst.medium.trigger) if burst.decoded else np.ones(shape, bool)
    heard = np.asarray(result.heard)
    if heard.dtype != bool or heard.shape not in (shape, shape[:1]):
        raise SettingError(f"it returned heard of {heard.dtype} and shape {heard.shape}, not flags of shape {shape}")
    return heard.reshape(shape[0], -1)
