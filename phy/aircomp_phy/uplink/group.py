"""One group's transmission under any scheme. Airtime, energy and errors are measured here, outside the scheme."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from ..access.medium import Medium
from ..access.sounding import Sounding
from ..channel.channels import Channels
from ..frame import framing, ofdm
from ..frame.waveform import Transmission, Waveform
from ..interface.air import Air, Extras
from ..interface.device import Device
from ..interface.scheme import Scheme
from ..report import Aggregate, LinkReport
from ..support.arrays import Complexes, Integers, Reals, power
from ..support.chunks import Chunks, chunks_of
from ..support.errors import SettingError

_MOST_UNCODED_FRAMES = 1024
"""Of all slots and repeats in one chunk, which a scheme may hold at once: 40 MB of samples."""


class Group:
    """What the slots ``sent``, on its way through ``medium``. ``sections`` are the sizes of the model's tensors."""

    def __init__(
        self, scheme: Scheme, medium: Medium, sent: Mapping[int, Transmission], sections: Sequence[int]
    ) -> None:
        self._scheme, self._medium, self._sent = scheme, medium, dict(sorted(sent.items()))
        self._trigger = trigger = medium.trigger
        self._repeats = scheme._repeats(medium.settings, trigger)
        self._levels = self._tensor_levels(sections) if scheme.uses_levels else None
        self._extras = Extras()
        if trigger.analog:
            # Values add only on a common scale. A device that made its waveform before it knew that scale sets its
            # amplifier to it, such that the devices' mean power is that of a digital one.
            rms = np.array([each.rms for each in self._sent.values()], np.float32)
            scale = np.sqrt(np.mean(np.square(rms, dtype=np.float64)))
            amplifiers = None if trigger.deferred else (rms / scale).astype(np.float32)
            self._extras = Extras(rms, scale, amplifiers, population=medium.population if scheme.precodes else None)

    def aggregate(self, chunks: Chunks | None) -> Aggregate:
        """The ``(frames, values_per_frame)`` totals, and how many devices were heard in each frame."""
        trigger = self._trigger
        chunks = chunks or chunks_of(trigger.slots * trigger.period)
        total = np.empty((trigger.frames, trigger.values_per_frame), self._scheme._total_type)
        heard = np.empty(trigger.frames, np.int32)
        if trigger.analog:
            most = max(_MOST_UNCODED_FRAMES // (trigger.slots * self._repeats), 1)
            chunks = dataclasses.replace(chunks, frames=min(chunks.frames, most))
        energies = np.zeros(trigger.frames)

        def work(chunk: slice) -> tuple[int, LinkReport]:
            air = self._air(chunk, energies[chunk])
            total[chunk] = _checked("total", self._scheme.receive(air), total[chunk].shape, "fiu")
            heard[chunk] = air._heard
            return air._frames_sent, air._report + self._errors(air, chunk)

        counts = list(chunks.map(work, trigger.frames))
        frames_sent = sum(sent for sent, _ in counts)
        frames = trigger.frames if frames_sent else 0
        cost = dataclasses.replace(
            LinkReport.of_cost(trigger, frames_sent), frames=frames, frames_resent=frames_sent - frames
        )
        if trigger.deferred:
            cost = dataclasses.replace(cost, energy=float(energies.sum()))
        return Aggregate(total, heard, sum((report for _, report in counts), cost))

    def _air(self, chunk: slice, energies: Reals) -> Air:
        numbers = np.arange(chunk.start, chunk.stop)

        def answer(rows: Integers | slice, attempt: int) -> tuple[dict[int, Waveform], Channels | None]:
            if not self._trigger.deferred:
                return self._stored(chunk, rows), None
            waveforms, channels, energy = self._made(numbers[rows], attempt)
            np.add.at(energies, numbers[rows] - chunk.start, energy)
            return waveforms, channels

        levels = None if self._levels is None else self._levels[chunk]
        true_total = None
        if self._scheme.uses_genie:
            true_total = np.array(
                [np.asarray(each.truth)[chunk] for each in self._sent.values()], self._scheme._total_type
            ).sum(axis=0)
        extras = dataclasses.replace(self._extras, levels=levels, true_total=true_total)
        return Air(self._medium, numbers, answer, extras, self._repeats)

    def _stored(self, chunk: slice, rows: Integers | slice) -> dict[int, Waveform]:
        """The waveforms that the devices made themselves."""
        waveforms = {slot: each.waveform[chunk][rows] for slot, each in self._sent.items()}
        if self._extras.amplifiers is None:
            return waveforms
        pairs = zip(waveforms.items(), self._extras.amplifiers, strict=True)
        return {slot: Waveform(each.samples, each.gains * amplifier) for (slot, each), amplifier in pairs}

    def _made(self, numbers: Integers, attempt: int) -> tuple[dict[int, Waveform], Channels | None, Reals]:
        """Run the devices' half now. Also the channels that it met, and each frame's energy."""
        medium, trigger = self._medium, self._trigger
        draws, waveforms, energy = medium.draws(numbers, attempt), {}, np.zeros(len(numbers))
        sounding = (
            Sounding(medium.settings, medium.channels(numbers, attempt), draws) if self._scheme.precodes else None
        )
        for slot, each in self._sent.items():
            device = Device(
                trigger, slot, self._extras.scale, medium.settings, draws, sounding, self._extras.population
            )
            made = self._scheme.send(np.asarray(each.truth)[numbers], device)
            samples: Complexes = np.ascontiguousarray(
                _checked("samples", made, (len(numbers), trigger.period), "cf"), np.complex64
            )
            energy += power(samples).sum(axis=-1) / (ofdm.SAMPLE_POWER * ofdm.SAMPLE_RATE_HZ)
            waveforms[slot] = Waveform.from_complex(samples, trigger)
        return waveforms, sounding.corrected() if sounding else None, energy

    def _errors(self, air: Air, chunk: slice) -> LinkReport:
        """The wrong per-bit sums, where bits were decoded and all devices' true ones are known."""
        truths = [each.truth[chunk] for each in self._sent.values() if each.truth is not None]
        if air._decoded_bits is None or len(truths) < len(self._sent):
            return LinkReport()
        sent = np.unpackbits(np.array(truths, np.uint8), axis=-1, count=self._trigger.source_bits)
        errors = framing.sum_errors(air._decoded_bits, sent)
        return LinkReport(sums=sent[0].size, sum_errors=int(errors.sum()), frame_errors=int(np.count_nonzero(errors)))

    def _tensor_levels(self, sections: Sequence[int]) -> Reals:
        squares = sum(
            np.square(each.truth, dtype=np.float64).ravel() for each in self._sent.values() if each.truth is not None
        )
        tensors = np.split(np.asarray(squares), np.cumsum(sections))[:-1]
        levels = [np.sqrt(tensor.sum() / max(tensor.size * len(self._sent), 1)) for tensor in tensors]
        return framing.split(np.repeat(levels, sections).astype(np.float32), self._trigger)


def _checked(name: str, result: object, shape: tuple[int, ...], kinds: str) -> np.ndarray:
    array = np.asarray(result)
    if array.shape != shape or array.dtype.kind not in kinds:
        wanted = "complex" if "c" in kinds else "real"
        raise SettingError(f"it returned {name} of {array.dtype} and shape {array.shape}, not {wanted} and {shape}")
    if not np.isfinite(array).all():
        raise SettingError(f"it returned {name} with NaN or infinity")
    return array
