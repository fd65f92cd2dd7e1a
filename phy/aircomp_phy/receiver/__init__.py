"""From the superimposed samples and the trigger to what a decoder takes."""

from .observation import Observation
from .receive import receive, receive_with_genie

__all__ = ["Observation", "receive", "receive_with_genie"]
