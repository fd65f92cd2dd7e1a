"""A device's answer to a trigger."""

import numpy as np

from ..frame import framing
from ..frame.transmitter import send_bits
from ..frame.trigger import Trigger
from ..frame.waveform import Transmission, Waveform, sample_layout
from ..interface.device import Device
from ..schemes.analog import Analog
from ..settings import LinkSettings
from ..support.arrays import Bits, Integers, Reals
from ..support.chunks import Chunks, chunks_of
from ..support.seeds import Draws, Seed

_FAINTEST_RMS = 1e-12
_UNKNOWN = LinkSettings()  # a device that makes its own waveform goes by the trigger alone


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

    By default a digital value v is sent as the bits of ``round(v (2^(bits-1) - 1)) + 2^(bits-1)``, in the frames of
    arXiv:2111.10508, section III-C.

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
    waveform = Waveform(samples, np.empty(len(samples), np.float32))
    framed = framing.split(values.astype(np.float32) if trigger.analog else values, trigger)
    rms = _rms(values) if trigger.analog else 1.0
    packed: Bits = np.empty((trigger.frames, trigger.source_bytes), np.uint8)

    def send(chunk: slice) -> None:
        draws = Draws(seed, np.arange(chunk.start, chunk.stop))
        if trigger.analog:
            frames = Analog().send(framed[chunk], Device(trigger, slot, rms, _UNKNOWN, draws))
            waveform[chunk] = Waveform.from_complex(frames, trigger)
        else:
            bits = framing.to_source_bits(framed[chunk], trigger, draws)
            # Where the samples are made in place, the assignment copies the gains alone.
            waveform[chunk] = send_bits(bits, trigger, slot, samples[chunk] if samples.flags.carray else None)
            packed[chunk] = np.packbits(bits, axis=-1)

    (chunks or chunks_of(trigger.period)).each(send, len(samples))
    if trigger.analog:
        return Transmission(waveform, framed, rms=rms)
    return Transmission(waveform, packed, clipped=int(np.count_nonzero(np.abs(values) > 1)))


def _rms(values: Reals) -> float:
    """Of the points that pairs of values make."""
    return max(float(np.sqrt(2 * np.square(values, dtype=np.float64).sum() / max(len(values), 1))), _FAINTEST_RMS)
