"""The receiver's chain: preambles -> FFT window -> subcarriers -> channel estimates -> deinterleaved points."""

import numpy as np

from ..channel.channels import Channels, response_of
from ..frame import ofdm, reference
from ..frame.modulation import signature
from ..frame.trigger import Trigger
from ..support.arrays import Complexes, Flags, Integers, Reals, phasor, power
from ..support.kernel_cache import kernel
from ..support.simd.complexes import LANES, broadcast, load, multiply, store
from .detection import Preambles, place_windows, read_preambles, trusted_delays
from .estimators import PILOT_COLUMNS, Estimate, fitted, least_squares
from .observation import Observation, shortened
from .tracking import add_drift, tracking

ESTIMATORS = {"fitted": fitted, "ls": least_squares, "tracking": tracking}

_EARLY = 3
"""Samples of the prefix that a fixed window takes in, for the ringing before a fractional delay."""


def receive(samples: Complexes, trigger: Trigger, estimator: str = "fitted") -> Observation:
    """Observe ``(frames, period)`` superimposed samples, knowing nothing but them and the trigger."""
    return shortened(receive_whole(samples, trigger, estimator)[0], trigger.points)


def receive_whole(samples: Complexes, trigger: Trigger, estimator: str) -> tuple[Observation, Preambles]:
    """`receive`, with the points that only fill the last symbol, and with what the preambles showed."""
    if estimator not in ESTIMATORS:
        raise ValueError(f"estimator must be {' or '.join(ESTIMATORS)} for samples alone, not {estimator!r}")
    samples = np.ascontiguousarray(samples, np.complex64)
    if samples.shape[1:] != (trigger.period,):
        raise ValueError(f"samples has shape {samples.shape}, but the trigger asks for (frames, {trigger.period})")
    preambles = read_preambles(samples, trigger)
    subcarriers = _Subcarriers(samples, trigger, place_windows(trusted_delays(preambles)))
    estimate = ESTIMATORS[estimator](preambles, subcarriers.heard_pilots, subcarriers.sent_pilots)
    return subcarriers.observe(estimate, preambles.noise_power, np.all(preambles.found, axis=1)), preambles


def receive_with_genie(samples: Complexes, trigger: Trigger, channels: Channels, noise_power: float) -> Observation:
    """A bound, not a receiver: it is told the timing, the channels and the noise power."""
    active = trigger.active
    offsets = place_windows(channels.delays[:, active])
    response = response_of(channels.taps[:, active])
    middles = _bodies(trigger) + (ofdm.FFT_SIZE - 1) / 2
    seconds = (middles + offsets[:, None, None]) / ofdm.SAMPLE_RATE_HZ
    turns = phasor(2 * np.pi * channels.cfo_hz[:, active, None] * seconds)
    estimate = Estimate(response, turns, np.zeros(response.shape[:2], np.float32))
    whole = _Subcarriers(samples, trigger, offsets).observe(
        estimate, np.full(len(samples), noise_power, np.float32), np.ones(len(samples), bool)
    )
    return shortened(whole, trigger.points)


def points_on_time(samples: Complexes, trigger: Trigger) -> Complexes:
    """The ``(frames, points)`` data points in the window of the trigger's own timing. Nothing is estimated."""
    starts = np.tile(_bodies(trigger) - _EARLY, (len(samples), 1))
    points = ofdm.demodulate(samples, starts)[0] * ofdm.delay_ramp(np.array(-_EARLY, float))[: len(ofdm.DATA)]
    return points.reshape(len(samples), -1)[:, : trigger.points]


def _bodies(trigger: Trigger) -> Integers:
    """Where each data symbol starts, after its prefix."""
    return trigger.data_start + ofdm.PREFIX + ofdm.SYMBOL * np.arange(trigger.symbols)


class _Subcarriers:
    """The data symbols after the FFT, with windows that start ``offsets`` samples late."""

    def __init__(self, samples: Complexes, trigger: Trigger, offsets: Integers) -> None:
        self._trigger = trigger
        self._points, pilots = ofdm.demodulate(samples, _bodies(trigger) + offsets[:, None])
        self._ramp = ofdm.delay_ramp(-offsets.astype(float))[:, None]
        self.heard_pilots = pilots * self._ramp[..., PILOT_COLUMNS].conj()
        self.sent_pilots = reference.pilots(trigger.slots, trigger.symbols)[trigger.active]

    def observe(self, estimate: Estimate, noise_power: Reals, detected: Flags) -> Observation:
        """Pair each data point with its channel."""
        trigger, frames = self._trigger, len(detected)
        h = np.empty((len(trigger.active), *self._points.shape), np.complex64)
        _outer(estimate.turns, np.ascontiguousarray(estimate.response * self._ramp), h)
        if estimate.drift is not None:
            add_drift(h, estimate.drift)
        if trigger.signatures:
            h *= np.stack([signature(slot, trigger.symbols) for slot in trigger.active])[:, None]
        return Observation(
            self._points.reshape(frames, -1),
            h.reshape(len(h), frames, -1),
            np.maximum(noise_power + estimate.error_power.sum(axis=-1), self._pilot_residue(estimate)),
            detected,
        )

    def _pilot_residue(self, estimate: Estimate) -> Reals:
        """What the estimate leaves of the pilots. It shows what training cannot: leakage and rounding noise."""
        channels = estimate.turns[..., None] * estimate.response[:, :, None, PILOT_COLUMNS]
        if estimate.drift is not None:
            symbols = np.arange(channels.shape[2], dtype=np.float32)[:, None]
            channels *= phasor(np.angle(estimate.drift[:, :, None, PILOT_COLUMNS]) * symbols)
        return power(self.heard_pilots - (channels * self.sent_pilots).sum(axis=1)).mean(axis=(1, 2))


@kernel()
def _outer(turns: Complexes, response: Complexes, h: Complexes) -> None:
    """``h[slot, frame, symbol] = turns[frame, slot, symbol] * response[frame, slot, :48]``."""
    slots, frames, symbols, points = h.shape
    for slot in range(slots):
        for frame in range(frames):
            row, out = response[frame, slot], h[slot, frame].ravel()
            for symbol in range(symbols):
                turn = broadcast(turns[frame, slot, symbol])
                for n in range(0, points, LANES):
                    store(out, symbol * points + n, multiply(load(row, n), turn))
