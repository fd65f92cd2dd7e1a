"""The decoder that the settings name, whether built in or a user's own, and checks on what it returns."""

import copy
import dataclasses
import functools
import pkgutil
from collections import Counter

import numpy as np

from ..catalogue import DECODERS, OWN_DECODERS
from ..frame.framing import quantiser_of
from ..frame.trigger import Trigger
from ..settings import DecoderSettings, LinkSettings
from ..support.arrays import Complexes, Reals
from ..support.errors import PartSettingError, blaming
from ..support.parts import is_own, unbound
from .base import Decoded, Decoder, DeviceDecoder

NO_CHOICE = (LinkSettings.decoder, "auto")
"""The values of ``decoder`` that leave a code its own."""


@functools.lru_cache(maxsize=16)
def decoder_for(settings: LinkSettings, trigger: Trigger) -> Decoder:
    """A decoder of one thread for a trigger's frames. Raises `SettingError` where it cannot decode them."""
    if trigger.code in OWN_DECODERS:
        if settings.decoder not in NO_CHOICE:
            raise PartSettingError(
                f"decoder {settings.decoder} is not offered with code={trigger.code}, which has its own"
            )
        return pkgutil.resolve_name(OWN_DECODERS[trigger.code])._of_trigger(trigger)
    part = settings.part("decoder", DECODERS)
    kind, own = (part.func, part.keywords) if isinstance(part, functools.partial) else (part, {})
    if isinstance(kind, Decoder):
        decoder = copy.copy(kind)
        vars(decoder).update(modulation=trigger.modulation, threads=1)
    elif isinstance(kind, type) and issubclass(kind, Decoder):
        decoder = kind(**kind.of_settings(settings) | own, modulation=trigger.modulation, threads=1)
    else:
        raise PartSettingError(f"decoder {settings.decoder} must be a subclass of aircomp_phy.Decoder")
    if settings.antennas > 1 and not vars(type(decoder)).get("uses_antennas"):
        raise PartSettingError(
            f"decoder {settings.decoder} is written for one antenna, but antennas={settings.antennas}: a decoder that "
            "handles their axis says uses_antennas = True in its own class"
        )
    decoder.check_devices(len(trigger.active), settings.decoder)
    if not isinstance(decoder, DeviceDecoder) and (trigger.checked or quantiser_of(trigger).needs_each_device):
        raise PartSettingError(f"decoder {settings.decoder} gives only sums; frame-check and sign-magnitude need more")
    if not isinstance(decoder, DeviceDecoder) and trigger.scrambler:
        raise PartSettingError(f"decoder {settings.decoder} gives only sums; the scrambler needs each device's bits")
    return decoder


def keys_of_decoder(settings: LinkSettings, imports: bool) -> set[str]:
    """The settings that decoding reads. Unless it ``imports`` a custom decoder, that is taken to read all of them."""
    if settings.code in OWN_DECODERS and settings.decoder in NO_CHOICE:  # any other is refused
        return set()
    if is_own(settings.decoder) and not imports:
        return {*DecoderSettings.definitions()}
    part = settings.part("decoder", DECODERS)
    kind = unbound(part)
    taken = kind.of_settings(settings) if isinstance(kind, type) and issubclass(kind, Decoder) else {}
    return {"decoder", *(taken.keys() - getattr(part, "keywords", {}).keys())}


def at_any_snr(settings: LinkSettings) -> LinkSettings:
    """The settings for samples that did not come from the emulator, whose ``snr-db`` says nothing of them."""
    return dataclasses.replace(settings, snr_db=LinkSettings.definitions()["snr-db"].high)


def decode_bits(y: Complexes, h: Complexes, noise_power: Reals, trigger: Trigger, settings: LinkSettings) -> Decoded:
    """Each device's bits. Where a decoder gives only their sums, the first devices get the ones."""
    decoder, shape = decoder_for(settings, trigger), (len(y), trigger.source_bits)
    if isinstance(decoder, DeviceDecoder):
        with blaming("decoder", settings.decoder):
            return decoder.decode_devices(y, h, noise_power)
    sums = np.asarray(decoder.decode(y, h, noise_power)) if len(y) else np.zeros(shape)
    if sums.shape != shape:
        raise PartSettingError(f"decoder {settings.decoder}: its sums have shape {sums.shape}, not {shape}")
    if not np.isin(sums, range(len(h) + 1)).all():
        raise PartSettingError(f"decoder {settings.decoder}: its sums must be whole numbers from 0 to {len(h)}")
    return Decoded((sums > np.arange(len(h))[:, None, None]).astype(np.uint8), Counter({settings.decoder: len(y)}))
