"""The radio link of digital and analog AirComp, on plain arrays. It needs neither torch nor Flower."""

from . import kernel_cache  # noqa: F401  (before any kernel is declared)
from .chunks import Chunks
from .code import encode
from .compilation import warm_up
from .decoders import FSJD, PSUD, RSJD, AutoDecoder, CodewordOptimal
from .reception import receive_total
from .report import Aggregate, LinkReport
from .schema import SettingError
from .settings import LinkSettings
from .transmitter import transmit
from .trigger import Trigger
from .uplink import Uplink
from .waveform import Transmission, Waveform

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
