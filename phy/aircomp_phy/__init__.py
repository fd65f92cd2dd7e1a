"""The radio link of digital and analog AirComp, on plain arrays. It needs neither torch nor Flower."""

from .coding.convolutional import encode
from .compilation import warm_up
from .decoders import FSJD, PSUD, RSJD, AutoDecoder, CodewordOptimal
from .frame.transmitter import transmit
from .frame.trigger import Trigger
from .frame.waveform import Transmission, Waveform
from .report import Aggregate, LinkReport
from .schemes.own_channel import receive_total
from .settings import LinkSettings
from .support import kernel_cache  # noqa: F401  (before any kernel is declared)
from .support.chunks import Chunks
from .support.schema import SettingError
from .uplink import Uplink

__all__ = [
    "FSJD",
    "PSUD",
    "RSJD",
    "Aggregate",
    "AutoDecoder",
    "Chunks",
    "CodewordOptimal",
    "LinkReport",
    "LinkSettings",
    "SettingError",
    "Transmission",
    "Trigger",
    "Uplink",
    "Waveform",
    "encode",
    "receive_total",
    "transmit",
    "warm_up",
]
