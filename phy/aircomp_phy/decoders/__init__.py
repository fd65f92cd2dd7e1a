"""Decoders that turn the collision of several codewords into the sum of their source bits."""

from ..settings import LinkSettings
from .auto import AutoDecoder
from .base import Decoded, Decoder, PathDecoder
from .fsjd import FSJD
from .optimal import CodewordOptimal
from .psud import PSUD
from .rsjd import RSJD

__all__ = ["FSJD", "PSUD", "RSJD", "AutoDecoder", "CodewordOptimal", "Decoded", "Decoder", "PathDecoder"]


def decoder_for(settings: LinkSettings, modulation: str, threads: int | None = None) -> PathDecoder:
    """The decoder that the settings name, for a trigger's modulation."""
    if settings.decoder in ("rsjd", "auto"):
        kind = RSJD if settings.decoder == "rsjd" else AutoDecoder
        return kind(settings.states, settings.margin, modulation=modulation, threads=threads)
    return {"fsjd": FSJD, "psud": PSUD}[settings.decoder](modulation=modulation, threads=threads)
