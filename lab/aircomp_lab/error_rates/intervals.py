"""95% confidence intervals for error rates. Errors come in bursts, so a trial is at least a frame."""

from collections.abc import Iterable

import numpy as np
from scipy.special import betaincinv

from aircomp_phy import LinkSettings
from aircomp_phy.support.arrays import Integers

_TAIL = 0.025


def as_trials(rounds: Iterable[np.ndarray], settings: LinkSettings) -> np.ndarray:
    """Each frame's amount, summed for each independent trial: a frame or, if the channel lasts, a round or the run."""
    if settings.coherence == "frame":
        return np.concatenate(list(rounds))
    sums = np.array([each.sum() for each in rounds])
    return sums.sum(keepdims=True) if settings.coherence == "run" else sums


def proportion_interval(hits: float, trials: float) -> tuple[float, float]:
    """Clopper and Pearson's exact interval."""
    low = betaincinv(hits, trials - hits + 1, _TAIL) if hits > 0 else 0.0
    high = betaincinv(hits + 1, trials - hits, 1 - _TAIL) if hits < trials else 1.0
    return float(low), float(high)


def burst_interval(errors: Integers, bits_per_frame: float) -> tuple[float, float]:
    """The interval of a bit error rate, from each frame's count of errors.

    The frames count as the number of independent bits that would have the same variance. If the frames do not vary,
    as when none is wrong, nothing is known about the bursts, and each frame counts as a single trial.
    """
    shares = errors / bits_per_frame
    rate, trials = float(shares.mean()), float(len(shares))
    if errors.min() < errors.max():
        trials *= min(rate * (1 - rate) / float(shares.var(ddof=1)), bits_per_frame)
    return proportion_interval(rate * trials, trials)
