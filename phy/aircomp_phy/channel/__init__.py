"""The channel models, and the emulator that takes waveforms through them."""

from .models import Channels

__all__ = ["Channels"]
