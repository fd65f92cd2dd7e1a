"""Every setting of the radio link, grouped by the kind of part that reads it. A part says which ones it reads."""

import math
from dataclasses import dataclass

from .catalogue import CELLS, CHANNELS, CODES, COMPRESSORS, DECODERS, SCHEDULERS, SCHEMES
from .support.errors import SettingError
from .support.schema import Setting, Settings, part_setting, setting

MAX_SLOTS = 4
"""The most devices whose convolutional codewords can be decoded at once."""
MAX_STREAMS = 8
"""The most bits, of all devices together, on one point of an LDPC frame, for the joint detector."""
MAX_FILTERED = 16
"""The most devices whose LDPC codewords an MMSE filter tells apart."""
SOURCE_BITS = 1300
"""The bits in one of the paper's frames."""
BITS_PER_POINT = {"bpsk": 1, "qpsk": 2, "16qam": 4, "64qam": 6}
MAX_DEVICES = 1000
"""The most devices in a round."""
MAX_VALUES = 500_000_000
"""The largest model. At 13 bits, each device's waveform is then 51 GB."""
SEED = Setting(0, "The source of all randomness.", low=0, high=2**32 - 1)
ROUNDS = Setting(1, "Rounds to measure over. A channel that lasts is drawn once for each.", low=1, high=100_000)
STRATEGY = Setting(
    "digital",
    "The scheme: digital, at once, taking turns (orthogonal) or as linear MU-MIMO (mu-mimo); analog without or with "
    "perfect precoding (analog-aligned), or with Walsh codes (analog-spread); truncated channel inversion, or the best "
    "power control (optimal-power); beamforming or blind combining over antennas; a majority vote (obda, fsk-vote); "
    "or the exact mean (ideal).",
    tuple(SCHEMES),
    names_a_part=True,
)
WEIGHTING = Setting(
    "equal", "Devices count alike in the mean, or by their examples as under FedAvg.", choices=("equal", "examples")
)


@dataclass(frozen=True, kw_only=True)
class FormatSettings(Settings):
    """Digital frames. Devices learn these settings from the trigger."""

    bits: int = setting(13, "Bits for each value. One bit is the sign, under any bit-code.", low=1, high=16)
    bit_code: str = setting(
        "offset",
        "Offset binary adds bit by bit. The paper's sign and magnitude do not: their total is rebuilt from each "
        "device's decoded bits, or guessed from the sums of the bits (sign-magnitude-sums). Mid-rise adds as "
        "offset does, and has one more level in place of the zero: it is for few bits.",
        choices=("offset", "sign-magnitude", "sign-magnitude-sums", "mid-rise"),
        when=lambda s: s.bits > 1,
    )
    rounding: str = setting(
        "nearest",
        "How a value finds its level. Stochastic is unbiased; truncate (the paper's) rounds towards zero.",
        choices=("nearest", "stochastic", "truncate"),
    )
    code: str = setting(
        "convolutional", "The code of 802.11a, or the LDPC code of 802.11n, which needs signatures.", choices=(*CODES,)
    )
    code_rate: str = setting("1/2", "LDPC: source bits over coded bits.", choices=("1/2", "2/3", "3/4", "5/6"))
    spreading: int = setting(1, "LDPC: how often a frame repeats its coded bits.", low=1, high=8)
    modulation: str = setting(
        "bpsk", "Modulation of the data subcarriers. 16qam and 64qam need code=ldpc.", choices=(*BITS_PER_POINT,)
    )
    signatures: bool = setting(False, "Each slot turns its data subcarriers by its own fixed phases.")
    frame_check: str = setting(
        "none",
        "Add a CRC for each device. A frame that fails is counted and then kept, dropped or sent again. LDPC "
        "frames go by their parity checks, also under none, and one that is kept gives its soft estimate.",
        choices=("none", "keep", "drop", "resend"),
    )
    scrambler: bool = setting(False, "Each slot adds 802.11's scrambling sequence to its bits, from a seed of its own.")
    frame_numbers: bool = setting(False, "Each frame carries its number, in 20 of its bits.")
    codewords: int = setting(
        0,
        "LDPC: codewords behind one preamble, in a frame of up to 5.5 ms. 0 is one or, behind an orthogonal preamble, "
        "as many as fit 0.8 ms.",
        low=0,
        high=600,
        since=3,
    )
    preamble: str = setting(
        "auto",
        "Devices send their preambles in turn (separate), or at once on different subcarriers (orthogonal). "
        "auto is separate for one antenna, and orthogonal for several.",
        choices=("auto", "separate", "orthogonal"),
        since=3,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rounding == "truncate" and lacks_zero(self):
            raise SettingError("rounding=truncate needs a level at zero, which bits=1 and bit-code=mid-rise lack")


def lacks_zero(settings: FormatSettings) -> bool:
    """Whether the quantiser has no level at zero, so that even the smallest value moves by a share of the range."""
    return settings.bits == 1 or settings.bit_code == "mid-rise"


@dataclass(frozen=True, kw_only=True)
class PayloadSettings(Settings):
    """What is sent."""

    payload: str = setting(
        "update",
        "Send the local model minus the global one, or the model itself.",
        choices=("update", "model"),
    )
    range: str = setting(
        "per-tensor",
        "The quantiser's range: for each tensor, from the largest magnitude that devices report (per-tensor) or "
        "the root mean square (rms); or 1 throughout (fixed, the paper's).",
        choices=("per-tensor", "rms", "fixed"),
    )
    range_sigmas: float = setting(
        4.0, "With range=rms: the range in root mean squares.", low=0.5, high=100, when=lambda s: s.range == "rms"
    )
    compressor: str = part_setting(
        "none",
        "What a device makes of its update before the scheme sends it: a shared random rotation, or a shared random "
        "share of the values (random-k).",
        COMPRESSORS,
        since=3,
    )
    compressor_share: float = setting(
        0.25, "Random-k: the share of each tensor's values that is sent.", low=1e-9, high=1, since=3
    )
    error_feedback: bool = setting(
        False,
        "A device keeps what the compressor, the clipping and the quantiser left out, and adds it to its next update.",
        since=3,
    )
    statistics: str = setting(
        "control",
        "BatchNorm's statistics cross the control channel, or the air. With air, the other side information is "
        "shortened too.",
        choices=("control", "air"),
        since=3,
    )


@dataclass(frozen=True, kw_only=True)
class UncodedSettings(Settings):
    """Uncoded schemes."""

    repeats: int = setting(
        0,
        "Uncoded schemes: transmissions of each frame. With 0, analog fills the digital airtime and the others "
        "send once. For analog-spread: the chips of its code, and with 0 as many as group-size.",
        low=0,
        high=1000,
    )
    combining: str = setting(
        "best",
        "Analog: a genie keeps each frame's best repeat (the paper's), or the server combines all of them (mmse).",
        choices=("best", "mmse"),
    )
    cutoff: float = setting(
        0.1,
        "Inversion and OBDA: a device is silent where its power gain is below this share of the channel's mean gain.",
        low=1e-4,
        high=10,
    )
    residual_timing: float = setting(
        0.02, "Precoding: the share of its delay that a device fails to correct. 1 is the paper's.", low=0, high=1
    )
    residual_carrier: float = setting(
        0.05, "Precoding: the share of its carrier offset that a device fails to correct.", low=0, high=1
    )
    residual_phase_deg: float = setting(
        0.0, "Precoding: the largest error in a device's phase, drawn for each frame.", low=0, high=180, since=3
    )
    vote_step: float = setting(0.5, "Votes: the step, in root mean squares of a tensor's updates.", low=0, high=100)


@dataclass(frozen=True, kw_only=True)
class AirSettings(Settings):
    """The air and the radios."""

    group_size: int = setting(
        4,
        "The most devices that transmit at once; 0 is all. It sets the noise for every scheme, also for those that "
        "always send all at once.",
        low=0,
        high=MAX_DEVICES,
    )
    channel: str = part_setting(
        "near-realistic",
        "Equal phases (bad), evenly spread phases (good), random phase, delay and carrier offset "
        "(near-realistic), or those with Rayleigh taps (multipath, and the indoor models tgn-b to tgn-e).",
        CHANNELS,
    )
    snr_db: float = setting(
        10.0,
        "Received power on a data subcarrier over the noise power on it. See snr-reference.",
        low=-50,
        high=200,
    )
    snr_reference: str = setting(
        "group",
        "Whose power snr-db gives, at one antenna: that of a full group's sum, or that of one device in any group.",
        choices=("group", "device"),
        since=3,
    )
    antennas: int = setting(1, "Antennas at the server, in a line, half a wavelength apart.", low=1, high=64, since=3)
    coherence: str = setting(
        "frame",
        "How long a channel lasts: a frame, a round (block fading) or the run. Under doppler it moves all the time.",
        choices=("frame", "round", "run", "doppler"),
        since=3,
    )
    power_budget: str = setting(
        "round",
        "With a cell or a lasting channel: a device keeps to its power in each round, or may save energy for later "
        "rounds of the run.",
        choices=("round", "run"),
        when=lambda s: s.keeps_budgets,
        since=3,
    )
    max_clock_ppm: float = setting(0.0, "The largest error of a device's sampling clock.", low=0, high=100)
    phase_noise_hz: float = setting(
        0.0, "The width of each device's carrier at half its power, as a free oscillator's.", low=0, high=100_000
    )
    backoff_db: float = setting(
        math.inf, "A device's amplifier clips this far above its nominal mean power.", low=-10, high=math.inf
    )


@dataclass(frozen=True, kw_only=True)
class ChannelSettings(Settings):
    """Channel models."""

    max_delay: int = setting(
        5, "Near-realistic, multipath and TGn: the latest arrival, in samples of 50 ns.", low=0, high=24
    )
    fractional_delays: bool = setting(False, "Near-realistic, multipath and TGn: arrivals fall between samples.")
    max_cfo_hz: float = setting(
        2000.0, "Near-realistic, multipath and TGn: the largest carrier offset.", low=0, high=10_000
    )
    delay_spread_ns: float = setting(
        50.0, "Multipath: the RMS delay spread of the exponential profile.", low=0, high=800
    )
    power_spread_db: float = setting(
        0.0, "Each device's received power is drawn evenly from a span this wide.", low=0, high=40
    )
    doppler_hz: float = setting(
        5.8,
        "With coherence=doppler: the frequency at which the Doppler spectrum has fallen by 10 dB.",
        low=0,
        high=1000,
        when=lambda s: s.coherence == "doppler",
        since=3,
    )
    round_gap_seconds: float = setting(
        1.0,
        "The time from one round's last frame to the next one's first, for a channel that follows the clock.",
        low=0,
        high=1e6,
        since=3,
    )


def _cell_setting(default: float, meaning: str, low: float, high: float) -> float:
    return setting(default, meaning, low=low, high=high, when=lambda s: s.has_cell, since=3)


@dataclass(frozen=True, kw_only=True)
class CellSettings(Settings):
    """The cell."""

    cell: str = part_setting(
        "none",
        "Where the devices are. With a cell, a link budget replaces snr-db, snr-reference and power-spread-db.",
        ("none", *CELLS),
        since=3,
    )
    cell_radius_m: float = _cell_setting(30.0, "The disc's radius. No device is nearer than 1 m.", 1, 1e4)
    cell_breakpoint_m: float = _cell_setting(10.0, "The distance up to which the path loss is free space.", 1, 1e4)
    cell_exponent: float = _cell_setting(3.5, "The path-loss exponent beyond the breakpoint.", 0, 6)
    cell_shadowing_db: float = _cell_setting(5.0, "The shadowing's deviation; at most 3 inside the breakpoint.", 0, 20)
    power_dbm: float = _cell_setting(0.0, "Each device's mean transmit power.", -60, 60)
    noise_figure_db: float = _cell_setting(7.0, "What a receiver adds to the thermal noise of -174 dBm/Hz.", 0, 40)
    carrier_ghz: float = _cell_setting(5.25, "The carrier frequency, for the path loss.", 0.1, 100)
    scheduler: str = part_setting(
        "random",
        "Who trains: any devices, those with the highest rates, or those whose rates are highest against their past.",
        SCHEDULERS,
        since=3,
    )


REPLACED_BY_CELL = frozenset({"snr-db", "snr-reference", "power-spread-db"})


@dataclass(frozen=True, kw_only=True)
class ReceiverSettings(Settings):
    """The receiver."""

    estimator: str = setting(
        "fitted",
        "Channel estimator: a fitted delay profile and phase line, least squares (ls), the true channel "
        "as a bound (genie), or the fit with each device's clock and phase noise followed (tracking).",
        choices=("fitted", "ls", "genie", "tracking"),
    )
    rate: str = setting(
        "fixed",
        "Digital schemes. With auto, the server chooses the groups, and each one's powers, LDPC rate, modulation, "
        "spreading and codewords, from its CSI. It has failed frames sent again.",
        choices=("fixed", "auto"),
        since=3,
    )
    resends: int = setting(
        2,
        "With frame-check=resend or rate=auto: further tries before a frame is dropped.",
        low=1,
        high=16,
        when=lambda s: s.frame_check == "resend",
    )


@dataclass(frozen=True, kw_only=True)
class DecoderSettings(Settings):
    """Decoders."""

    decoder: str = part_setting(
        "rsjd",
        "Reduced-state or full-state joint decoder, parallel single-user decoders, or the faster joint "
        "decoder for each frame (auto).",
        DECODERS,
    )
    detector: str = setting(
        "auto",
        "LDPC: sum over all devices' bits (joint), or a linear MMSE filter with cancellation (sic) or without (mmse). "
        "auto is sic with several antennas, unless devices outnumber them and joint can take them.",
        choices=("auto", "joint", "sic", "mmse"),
        since=3,
    )
    states: int = setting(512, "RSJD: the most paths that survive a step.", low=1, high=65_536)
    margin: float = setting(
        22.0,
        "RSJD: drop paths this many noise powers behind the best. inf is the paper's decoder.",
        low=1,
        high=math.inf,
    )


@dataclass(frozen=True, kw_only=True)
class LinkSettings(
    DecoderSettings,
    ReceiverSettings,
    CellSettings,
    ChannelSettings,
    AirSettings,
    UncodedSettings,
    PayloadSettings,
    FormatSettings,
):
    """The whole link: the settings of all its parts, under flat keys.

    >>> LinkSettings(snr_db=6, decoder="FSJD").to_config()["decoder"]
    'fsjd'
    """

    @property
    def has_cell(self) -> bool:
        return self.cell != "none"

    @property
    def keeps_budgets(self) -> bool:
        """Whether each device is held to its own power. Otherwise only the devices' mean in the long run is."""
        return self.has_cell or self.coherence != "frame"


def has_ideal_radios(settings: AirSettings) -> bool:
    """Whether the devices' clocks, oscillators and amplifiers are perfect."""
    return not (settings.max_clock_ppm or settings.phase_noise_hz or math.isfinite(settings.backoff_db))
