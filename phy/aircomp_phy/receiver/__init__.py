"""From the superimposed samples and the trigger to what a decoder takes."""

from .chain import receive, receive_with_genie
from .observation import Observation

__all__ = ["Observation", "receive", "receive_with_genie"]
