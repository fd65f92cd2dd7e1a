"""The analog baseline for one group: uncoded values add in the air, and a genie keeps each frame's best repeat."""

from collections.abc import Mapping

import numpy as np

from ..frame.waveform import Transmission, Waveform
from ..receiver import Observation
from ..report import Aggregate, LinkReport
from ..support.arrays import Reals, power
from ..support.chunks import Chunks
from .air import Air


def estimate_total(observation: Observation, rms: Reals) -> Reals:
    """The best linear guess at the sum of ``rms * x`` from ``y = sum(h * x)``, for independent devices.

    It is exact where the channels agree. Where they oppose it tends to zero, where dividing by their sum would
    blow the noise up.
    """
    weights = (rms[:, None, None] * observation.h.conj()).sum(axis=0)
    gathered = np.maximum(power(observation.h).sum(axis=0), np.finfo(np.float32).tiny)
    return (weights * observation.y * (1 / gathered)).view(np.float32)


def aggregate_analog(air: Air, sent: Mapping[int, Transmission], repeats: int, chunks: Chunks) -> Aggregate:
    """The totals of what the slots sent, by frame.

    Values add only on a common scale. So the devices report their RMS over the control channel, and each sets
    its amplifier in proportion to its own, such that their mean power is that of a digital device.
    """
    trigger, slots = air.trigger, sorted(sent)
    rms = np.array([sent[slot].rms for slot in slots], np.float32)
    amplifiers = (rms / np.sqrt(np.mean(np.square(rms, dtype=np.float64)))).astype(np.float32)
    total = np.zeros((trigger.frames, trigger.values_per_frame), np.float32)

    def work(chunk: slice) -> None:
        waveforms = {
            slot: Waveform(sent[slot].waveform.samples[chunk], sent[slot].waveform.gains[chunk] * amplifier)
            for slot, amplifier in zip(slots, amplifiers, strict=True)
        }
        true_total = sum(np.asarray(sent[slot].truth)[chunk] for slot in slots)
        least_error = np.full(chunk.stop - chunk.start, np.inf)
        for repeat in range(repeats):
            observation = air.observe(waveforms, np.arange(chunk.start, chunk.stop), repeat)
            # The genie's channels leave the amplifiers out; estimated ones hold them already.
            if air.settings.estimator == "genie":
                observation.h[:] *= amplifiers[:, None, None]
            guess = estimate_total(observation, rms)
            error = np.square(guess - true_total).sum(axis=-1)
            better = error < least_error
            total[chunk][better], least_error[better] = guess[better], error[better]

    chunks.each(work, trigger.frames)
    report = LinkReport(frames=trigger.frames, frames_resent=trigger.frames * (repeats - 1))
    return Aggregate(total, np.full(trigger.frames, len(sent), np.uint8), report)
