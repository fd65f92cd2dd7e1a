"""The receiver's chain: preambles -> FFT window -> subcarriers -> channel estimates -> deinterleaved points."""

import numpy as np

from ..channel.channels import Channels, response_of
from ..frame import ofdm, reference
from ..frame.modulation import signature
from ..frame.trigger import Trigger
from ..support.arrays import Complexes, Flags, Integers, Reals, phasor, power_of
from ..support.kernel_cache import kernel
from ..support.simd.complexes import LANES, broadcast, load, multiply, store
from .detection import Preambles, place_windows, read_preambles, trusted_delays
from .estimators import FIRST_PILOT, Estimate, fitted, least_squares
from .observation import Observation, shortened
from .tracking import tracking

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
    response = np.ascontiguousarray(response_of(channels.taps[:, active]))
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
        self.heard_pilots = pilots * self._ramp[..., FIRST_PILOT:].conj()
        self.sent_pilots = reference.pilots(trigger.slots, trigger.symbols)[trigger.active]

    def observe(self, estimate: Estimate, noise_power: Reals, detected: Flags) -> Observation:
        """Pair each data point with its channel."""
        trigger, frames = self._trigger, len(detected)
        drift = np.ones_like(estimate.response) if estimate.drift is None else estimate.drift
        signatures = [signature(slot, trigger.symbols) for slot in trigger.active if trigger.signatures]
        h = _channels(
            estimate.turns,
            np.ascontiguousarray(estimate.response * self._ramp),
            drift[: 0 if estimate.drift is None else frames],
            np.array(signatures, np.complex64).reshape(-1, trigger.symbols * len(ofdm.DATA)),
        )
        residue = _pilot_residue(estimate.turns, estimate.response, drift, self.heard_pilots, self.sent_pilots)
        noise_power = np.maximum(noise_power + estimate.error_power.sum(axis=-1), residue)
        return Observation(self._points.reshape(frames, -1), h, noise_power, detected)


@kernel(fastmath={"reassoc", "contract"})
def _pilot_residue(turns: Complexes, response: Complexes, drift: Complexes, heard: Complexes, sent: Reals) -> Reals:
    """What an estimate leaves of the pilots. It shows what training cannot: leakage and rounding noise."""
    frames, symbols, pilots = heard.shape
    residue, left = np.zeros(frames, np.float32), np.empty(symbols, np.complex64)
    for frame, pilot in np.ndindex(frames, pilots):
        for symbol in range(symbols):
            left[symbol] = heard[frame, symbol, pilot]
        for slot in range(len(sent)):
            gain, step = response[frame, slot, FIRST_PILOT + pilot], drift[frame, slot, FIRST_PILOT + pilot]
            for symbol in range(symbols):
                left[symbol] -= gain * turns[frame, slot, symbol] * sent[slot, symbol, pilot]
                gain *= step
        total = np.float32(0)
        for symbol in range(symbols):
            total += power_of(left[symbol])
        residue[frame] += total / (symbols * pilots)
    return residue


@kernel()
def _channels(turns: Complexes, response: Complexes, drift: Complexes, signatures: Complexes) -> Complexes:
    """``turns[symbol] * response * drift ** symbol * signatures`` by slot and frame, if the last two have rows."""
    frames, slots, symbols = turns.shape
    h, gains = np.empty((slots, frames, symbols * FIRST_PILOT), np.complex64), np.empty(FIRST_PILOT, np.complex64)
    for slot, frame in np.ndindex(slots, frames):
        out, steps = h[slot, frame], drift[frame, slot] if len(drift) else gains
        factors = signatures[slot] if len(signatures) else gains
        for n in range(FIRST_PILOT):
            gains[n] = response[frame, slot, n]
        for symbol in range(symbols):
            turn = broadcast(turns[frame, slot, symbol])
            for n in range(0, FIRST_PILOT, LANES):
                gain, at = multiply(load(gains, n), turn), symbol * FIRST_PILOT + n
                store(out, at, multiply(gain, load(factors, at)) if len(signatures) else gain)
                if len(drift):
                    store(gains, n, multiply(load(gains, n), load(steps, n)))
    return h
