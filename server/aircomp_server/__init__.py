"""The server side: strategies for any Flower ServerApp. The scenarios' ServerApp is in ``aircomp_server.app``."""

from aircomp_phy.round.outcome import RoundReport

from .recorder import Recorder
from .strategies import AirComp, AnalogAirComp, DigitalAirComp

__all__ = ["AirComp", "AnalogAirComp", "DigitalAirComp", "Recorder", "RoundReport"]
