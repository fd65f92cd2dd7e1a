"""From the superimposed samples and the trigger to what a decoder takes."""

from .chain import points_on_time, receive, receive_with_genie
from .observation import Observation

__all__ = ["Observation", "points_on_time", "receive", "receive_with_genie"]
