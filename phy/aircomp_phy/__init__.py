"""The radio link of digital and analog AirComp, on plain arrays. It needs neither torch nor Flower."""

from .code import encode
from .compilation import warm_up
from .decoders import FSJD, PSUD, RSJD, AutoDecoder, CodewordOptimal
from .schema import SettingError
from .settings import LinkSettings
from .transmitter import transmit
from .trigger import Trigger
from .uplink import Uplink
from .waveform import Transmission

__all__ = [
    "FSJD",
    "PSUD",
    "RSJD",
    "AutoDecoder",
    "CodewordOptimal",
    "LinkSettings",
    "SettingError",
    "Transmission",
    "Trigger",
    "Uplink",
    "encode",
    "transmit",
    "warm_up",
]
