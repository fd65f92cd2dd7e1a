"""The receiver's chain: preambles -> FFT window -> subcarriers -> channel estimates -> deinterleaved points."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .. import ofdm, training
from ..arrays import Complexes, Flags, Integers, Reals, phasor, power
from ..channel import PRECURSOR, Channels
from ..interleaver import SUBCARRIERS
from ..modulation import signature
from ..trigger import Trigger
from .detection import place_windows, read_preambles
from .estimators import ESTIMATORS, PILOT_COLUMNS, Estimate
from .observation import Observation

_DATA_COLUMNS = np.searchsorted(ofdm.USED, SUBCARRIERS)


def receive(samples: Complexes, trigger: Trigger, estimator: str = "fitted") -> Observation:
    """Observe ``(frames, period)`` superimposed samples, knowing nothing but them and the trigger."""
    if estimator not in ESTIMATORS:
        raise ValueError(f"estimator must be {' or '.join(ESTIMATORS)} for samples alone, not {estimator!r}")
    preambles = read_preambles(samples, trigger)
    subcarriers = _Subcarriers(samples, trigger, place_windows(preambles.delays))
    estimate = ESTIMATORS[estimator](preambles, subcarriers.heard_pilots, subcarriers.sent_pilots)
    return subcarriers.observe(estimate, preambles.noise_power, preambles.found.all(axis=-1))


def receive_with_genie(
    samples: Complexes, trigger: Trigger, channels: Channels, noise_power: float
) -> Observation:
    """A bound, not a receiver: it is told the timing, the channels and the noise power."""
    active = trigger.active
    offsets = place_windows(channels.delays[:, active])
    taps = channels.taps[:, active]
    response = np.einsum("fsd,dk->fsk", taps, ofdm.delay_ramp(np.arange(taps.shape[-1]) - PRECURSOR))
    middles = (
        trigger.data_start + ofdm.PREFIX + (ofdm.FFT_SIZE - 1) / 2 + ofdm.SYMBOL * np.arange(trigger.symbols)
    )
    seconds = (middles + offsets[:, None, None]) / ofdm.SAMPLE_RATE_HZ
    turns = phasor(2 * np.pi * channels.cfo_hz[:, active, None] * seconds)
    estimate = Estimate(response, turns, np.zeros(taps.shape[:2], np.float32))
    return _Subcarriers(samples, trigger, offsets).observe(
        estimate, np.full(len(samples), noise_power, np.float32), np.ones(len(samples), bool)
    )


class _Subcarriers:
    """The data symbols after the FFT, with windows that start ``offsets`` samples late."""

    def __init__(self, samples: Complexes, trigger: Trigger, offsets: Integers) -> None:
        spans = sliding_window_view(samples, trigger.symbols * ofdm.SYMBOL, axis=-1)
        symbols = spans[np.arange(len(samples)), trigger.data_start + offsets]
        self._trigger = trigger
        self._grid = ofdm.demodulate(symbols.reshape(len(samples), -1, ofdm.SYMBOL)[..., ofdm.PREFIX :])
        self._ramp = ofdm.delay_ramp(-offsets.astype(float))[:, None]
        self.heard_pilots = self._grid[..., ofdm.PILOTS] * self._ramp[..., PILOT_COLUMNS].conj()
        self.sent_pilots = training.pilots(trigger.slots, trigger.symbols)[trigger.active]

    def observe(self, estimate: Estimate, noise_power: Reals, detected: Flags) -> Observation:
        """Pair each data point with its channel."""
        trigger, frames = self._trigger, len(detected)
        y = self._grid.take(SUBCARRIERS % ofdm.FFT_SIZE, axis=-1)
        response = (estimate.response * self._ramp).take(_DATA_COLUMNS, axis=-1)
        h = np.empty((len(trigger.active), *y.shape), np.complex64)
        for index, slot in enumerate(trigger.active):
            np.multiply(estimate.turns[:, index, :, None], response[:, index, None], out=h[index])
            if trigger.signatures:
                h[index] *= signature(slot, trigger.symbols)
        return Observation(
            y.reshape(frames, -1)[:, : trigger.points],
            h.reshape(len(h), frames, -1)[..., : trigger.points],
            np.maximum(noise_power + estimate.error_power.sum(axis=-1), self._pilot_residue(estimate)),
            detected,
        )

    def _pilot_residue(self, estimate: Estimate) -> Reals:
        """What the estimate leaves of the pilots. It shows what training cannot: leakage and rounding noise."""
        channels = estimate.turns[..., None] * estimate.response[:, :, None, PILOT_COLUMNS]
        return power(self.heard_pilots - (channels * self.sent_pilots).sum(axis=1)).mean(axis=(1, 2))
