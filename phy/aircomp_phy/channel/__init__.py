"""The channel models, and the emulator that takes waveforms through them."""

from .channels import Channels

__all__ = ["Channels"]
