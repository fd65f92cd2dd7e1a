"""Each method's name, colour and marker, which it keeps in every figure."""

import dataclasses
from dataclasses import dataclass

from ..sweeps.points import AnySettings

METHOD_KEYS = ("strategy", "decoder", "states")


@dataclass(frozen=True)
class Method:
    """``keys`` are the settings that the name already states, or that mean nothing to the method."""

    name: str
    colour: str
    marker: str
    dashes: tuple[float, ...] = ()
    keys: tuple[str, ...] = METHOD_KEYS


# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers and dashes do the same in grey.
_STRATEGIES = {
    "ideal": Method("ideal", "#000000", "", (1, 1.5)),
    "analog": Method("analog", "#CC79A7", "v", (5, 2)),
    "analog-aligned": Method("aligned analog", "#56B4E9", "P", (5, 1.5, 1, 1.5)),
    "orthogonal": Method("taking turns", "#777777", "*", (3, 1), keys=("strategy",)),
}
_DECODERS = {
    "fsjd": Method("FSJD", "#0072B2", "o"),
    "auto": Method("joint decoder", "#0072B2", "h", keys=("strategy", "decoder")),
    "psud": Method("PSUD", "#009E73", "x", (3, 1.5)),
    "rsjd": Method("RSJD", "#D55E00", "s", (6, 1.5)),
}
_SHORT_LISTS = {
    256: Method("RSJD", "#E69F00", "D", (4, 1.5, 1, 1.5)),
    128: Method("RSJD", "#8C6D31", "^", (1.5, 1.5)),
}


def method_of(settings: AnySettings) -> Method:
    """A digital run is known by its decoder, and any other by its strategy."""
    if settings.strategy != "digital":
        return _STRATEGIES.get(settings.strategy, Method(settings.strategy, "#444444", "d"))
    if settings.code == "ldpc":
        return Method("LDPC", "#882255", "p", keys=(*METHOD_KEYS, "code"))
    if settings.decoder == "rsjd":
        look = _SHORT_LISTS.get(settings.states, _DECODERS["rsjd"])
        return dataclasses.replace(look, name=f"RSJD-{settings.states}")
    return _DECODERS.get(settings.decoder, Method(settings.decoder, "#444444", "d"))
