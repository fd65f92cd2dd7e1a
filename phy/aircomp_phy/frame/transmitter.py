"""A device's radio: bits -> code -> points -> interleaver -> OFDM -> IQ samples."""

import numpy as np

from ..coding.scrambler import scramble
from ..settings import BITS_PER_POINT
from ..support.arrays import Bits, Complexes
from . import ofdm, reference
from .modulation import signature, to_points
from .trigger import TRAIL, Trigger
from .waveform import Waveform

_PREAMBLE = reference.preamble()


def frames_of_points(points: Complexes, trigger: Trigger, slot: int, precoder: Complexes | None = None) -> Complexes:
    """One slot's ``(frames, period)`` samples for ``(frames, symbols * 48)`` points in encoder order.

    ``precoder``, ``(frames, 52)``, multiplies each subcarrier throughout its frame, in the preamble too.
    """
    points = points.reshape(len(points), trigger.symbols, len(ofdm.DATA))
    slots, place = (1, 0) if trigger.shared_preamble else (trigger.slots, slot)
    pilots: Complexes = reference.pilots(slots, trigger.symbols)[place, None].astype(np.complex64)
    if trigger.signatures:
        points = points * signature(slot, trigger.symbols)
    if precoder is not None:
        points, pilots = points * precoder[:, None, : len(ofdm.DATA)], pilots * precoder[:, None, len(ofdm.DATA) :]
    samples = np.empty((len(points), trigger.period), np.complex64)
    samples[:, : trigger.data_start] = samples[:, -TRAIL:] = 0
    start = trigger.preamble_start(slot)
    samples[:, start : start + reference.PREAMBLE] = _PREAMBLE if precoder is None else reference.preamble(precoder)
    ofdm.modulate(points, pilots, samples, trigger.data_start)
    return samples


def frames_of_bits(source_bits: Bits, trigger: Trigger, slot: int) -> Complexes:
    """The samples of ``(frames, source_bits)`` bits."""
    return frames_of_points(points_of_bits(source_bits, trigger, slot), trigger, slot)


def points_of_bits(source_bits: Bits, trigger: Trigger, slot: int) -> Complexes:
    """Their ``(frames, symbols * 48)`` points, before any signature."""
    room = trigger.symbols * len(ofdm.DATA) * BITS_PER_POINT[trigger.modulation]
    coded = trigger.channel_code.encode(scramble(source_bits, slot) if trigger.scrambler else source_bits, room)
    if trigger.scrambler:  # Equal bits in the rest of the last symbol would add up to a peak.
        filler = coded[:, trigger.channel_code.coded_bits(trigger.source_bits) :]
        filler[:] = scramble(filler, slot)
    return to_points(coded, trigger.modulation)


def send_bits(source_bits: Bits, trigger: Trigger, slot: int) -> Waveform:
    """The same as a converter's integers."""
    return Waveform.from_complex(frames_of_bits(source_bits, trigger, slot), trigger)
