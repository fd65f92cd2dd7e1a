"""A device's side of the link: values -> bits -> code -> points -> interleaver -> OFDM -> IQ samples."""

import numpy as np

from ..coding.convolutional import encode
from ..support.arrays import Bits, Complexes, Integers, Reals
from ..support.chunks import Chunks
from ..support.seeds import Draws, Seed
from . import framing, ofdm, reference
from .modulation import POINTS_PER_STEP, signature, to_points
from .trigger import TRAIL, Trigger
from .waveform import Transmission, Waveform, sample_layout

_FAINTEST_RMS = 1e-12
_PREAMBLE = reference.preamble()


def frames_of_points(points: Complexes, trigger: Trigger, slot: int) -> Complexes:
    """One slot's ``(frames, period)`` samples for ``(frames, symbols * 48)`` points in encoder order."""
    points = points.reshape(len(points), trigger.symbols, len(ofdm.DATA))
    if trigger.signatures:
        points = points * signature(slot, trigger.symbols)
    samples = np.empty((len(points), trigger.period), np.complex64)
    samples[:, : trigger.data_start] = samples[:, -TRAIL:] = 0
    samples[:, trigger.preamble_start(slot) : trigger.preamble_start(slot + 1)] = _PREAMBLE
    pilots = reference.pilots(trigger.slots, trigger.symbols)[slot]
    ofdm.modulate(points, pilots, samples, trigger.data_start)
    return samples


def send_bits(source_bits: Bits, trigger: Trigger, slot: int) -> Waveform:
    """The waveform of ``(frames, source_bits)`` bits. Zeros after the tail fill the last OFDM symbol."""
    spare_steps = (trigger.symbols * len(ofdm.DATA) - trigger.points) // POINTS_PER_STEP[trigger.modulation]
    padded = np.zeros((len(source_bits), trigger.source_bits + spare_steps), np.uint8)
    padded[:, : trigger.source_bits] = source_bits
    points = to_points(encode(padded), trigger.modulation)
    return Waveform.from_complex(frames_of_points(points, trigger, slot), trigger)


def transmit(
    values: Reals,
    trigger: Trigger,
    slot: int,
    *,
    seed: Seed = 0,
    chunks: Chunks | None = None,
    out: Integers | None = None,
) -> Transmission:
    """Answer a trigger with a flat array of values, already divided by their range.

    Digital values beyond -1 and 1 are clipped. ``seed`` drives stochastic rounding. ``out`` receives the
    waveform's samples in place of a new array: ``(frames, period, 2)`` of int8, or int16 for analog frames.
    """
    values = np.asarray(values)
    if values.shape != (trigger.values,):
        raise ValueError(f"values has shape {values.shape}, but the trigger asks for ({trigger.values},)")
    if not np.isfinite(values).all():
        raise ValueError("values holds NaN or infinity")
    if slot not in range(trigger.slots):
        raise ValueError(f"slot must be from 0 to {trigger.slots - 1}, not {slot}")
    shape, dtype = sample_layout(trigger)
    samples = np.empty(shape, dtype) if out is None else out
    if (samples.shape, samples.dtype) != (shape, dtype):
        raise ValueError(f"out must be {dtype} of shape {shape}, not {samples.dtype} of shape {samples.shape}")
    waveform, chunks = Waveform(samples, np.empty(trigger.frames, np.float32)), chunks or Chunks()
    if trigger.analog:
        return _transmit_analog(values, trigger, slot, waveform, chunks)
    return _transmit_digital(values, trigger, slot, waveform, seed, chunks)


def _transmit_digital(
    values: Reals, trigger: Trigger, slot: int, waveform: Waveform, seed: Seed, chunks: Chunks
) -> Transmission:
    framed = framing.split(values, trigger)
    truth = np.empty((trigger.frames, trigger.source_bytes), np.uint8)

    def send(chunk: slice) -> None:
        source_bits = framing.to_source_bits(framed[chunk], trigger, Draws(seed, np.r_[chunk]))
        waveform[chunk] = send_bits(source_bits, trigger, slot)
        truth[chunk] = np.packbits(source_bits, axis=-1)

    chunks.each(send, trigger.frames)
    return Transmission(waveform, truth, clipped=int(np.count_nonzero(np.abs(values) > 1)))


def _transmit_analog(values: Reals, trigger: Trigger, slot: int, waveform: Waveform, chunks: Chunks) -> Transmission:
    """Two values a subcarrier, uncoded and unclipped, at the mean power of a digital point."""
    rms = max(float(np.sqrt(2 * np.square(values, dtype=np.float64).sum() / max(len(values), 1))), _FAINTEST_RMS)
    truth = framing.split(values.astype(np.float32), trigger)

    def send(chunk: slice) -> None:
        frames = frames_of_points((truth[chunk] / np.float32(rms)).view(np.complex64), trigger, slot)
        waveform[chunk] = Waveform.from_complex(frames, trigger)

    chunks.each(send, trigger.frames)
    return Transmission(waveform, truth, rms=rms)
