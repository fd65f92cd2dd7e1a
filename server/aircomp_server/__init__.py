"""The server's side: strategies for any Flower ServerApp. The scenarios' own is in ``aircomp_server.app``."""

from .round import RoundReport
from .strategies import AnalogAirComp, DigitalAirComp

__all__ = ["AnalogAirComp", "DigitalAirComp", "RoundReport"]
