"""Every setting of the radio link."""

import math
from dataclasses import dataclass

from .support.schema import Setting, Settings, setting

MAX_SLOTS = 4
"""The most devices that transmit at once: each needs one of a symbol's four pilots."""
MAX_DEVICES = 1000
"""The most devices in a round."""
MAX_VALUES = 500_000_000
"""The largest model. At 13 bits, each device's waveform is then 51 GB."""
SEED = Setting(0, "The source of all randomness.", low=0, high=2**32 - 1)


@dataclass(frozen=True, kw_only=True)
class FormatSettings(Settings):
    """How values become a waveform. Devices learn these from the trigger."""

    bits: int = setting(13, "Bits for each value.", low=2, high=16)
    bit_code: str = setting(
        "offset",
        "Offset binary adds bit by bit. Sign-magnitude (the paper's) is rebuilt from each device's decoded bits.",
        choices=("offset", "sign-magnitude"),
    )
    rounding: str = setting(
        "nearest",
        "How a value finds its level. Stochastic is unbiased; truncate (the paper's) rounds towards zero.",
        choices=("nearest", "stochastic", "truncate"),
    )
    modulation: str = setting("bpsk", "Modulation of the data subcarriers.", choices=("bpsk", "qpsk"))
    signatures: bool = setting(False, "Each slot turns its data subcarriers by its own fixed phases.")
    frame_check: str = setting(
        "none",
        "Add a CRC for each device. A frame that fails is counted and then kept, dropped or sent again.",
        choices=("none", "keep", "drop", "resend"),
    )


@dataclass(frozen=True, kw_only=True)
class LinkSettings(FormatSettings):
    """The whole link: payload, format, channel and receiver.

    >>> LinkSettings(snr_db=6, decoder="FSJD").to_config()["decoder"]
    'fsjd'
    """

    payload: str = setting(
        "update",
        "Send the local model minus the global one, or the model itself.",
        choices=("update", "model"),
    )
    range: str = setting(
        "per-tensor",
        "The quantiser's range: for each tensor, from the last round's largest magnitude (per-tensor) or "
        "its root mean square (rms); or 1 throughout (fixed, the paper's).",
        choices=("per-tensor", "rms", "fixed"),
    )
    range_sigmas: float = setting(4.0, "With range=rms: the range in root mean squares.", low=0.5, high=100)
    resends: int = setting(2, "With frame-check=resend: further tries before a frame is dropped.", low=1, high=16)
    repeats: int = setting(0, "Analog: transmissions of each frame. 0 fills the digital airtime.", low=0, high=1000)

    channel: str = setting(
        "near-realistic",
        "Equal phases (bad), evenly spread phases (good), random phase, delay and carrier offset "
        "(near-realistic), or those with Rayleigh taps (multipath).",
        choices=("near-realistic", "good", "bad", "multipath"),
    )
    snr_db: float = setting(
        10.0,
        "Power of a full group's sum on a data subcarrier over the noise power on it.",
        low=-50,
        high=200,
    )
    max_delay: int = setting(
        5, "Near-realistic and multipath: the latest arrival, in samples of 50 ns.", low=0, high=24
    )
    fractional_delays: bool = setting(False, "Near-realistic and multipath: arrivals fall between samples.")
    max_cfo_hz: float = setting(2000.0, "Near-realistic and multipath: the largest carrier offset.", low=0, high=10_000)
    delay_spread_ns: float = setting(
        50.0, "Multipath: the RMS delay spread of the exponential profile.", low=0, high=800
    )
    power_spread_db: float = setting(
        0.0, "Each device's received power is drawn evenly from a span this wide.", low=0, high=40
    )

    estimator: str = setting(
        "fitted",
        "Channel estimator: a fitted delay profile and phase line, least squares (ls), or the true channel "
        "as a bound (genie).",
        choices=("fitted", "ls", "genie"),
    )
    decoder: str = setting(
        "rsjd",
        "Reduced-state or full-state joint decoder, parallel single-user decoders, or the faster joint "
        "decoder for each frame (auto).",
        choices=("rsjd", "fsjd", "psud", "auto"),
    )
    states: int = setting(512, "RSJD: the most paths that survive a step.", low=1, high=65_536)
    margin: float = setting(
        22.0,
        "RSJD: drop paths this many noise powers behind the best. inf is the paper's decoder.",
        low=1,
        high=math.inf,
    )
