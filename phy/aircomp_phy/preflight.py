"""A short trial of a user's own channel, scheme and decoder, so that their faults show before any long work."""

from collections.abc import Sequence

import numpy as np

from .catalogue import SCHEMES
from .channel.checks import check_draws, check_gain
from .channel.population import Population
from .report import LinkReport
from .settings import LinkSettings
from .support import parts
from .support.arrays import Reals
from .support.errors import SettingError
from .uplink.link import AnyScheme, scheme_of
from .uplink.transmit import transmit
from .uplink.uplink import POWER_TOLERANCE, Uplink

_MOST_DEVICES = 8
_PRECODED_ROUNDS = 24
_TYPICAL_RMS = 0.25  # of values that were divided by their range


def check_link(settings: LinkSettings, scheme: str, devices: int) -> None:
    """Raise `SettingError` for what built-in parts cannot do. A user's scheme or decoder is not imported to ask."""
    if not (parts.is_own(scheme) or parts.is_own(settings.decoder)):
        Uplink(settings, scheme, devices=devices, values=1)


def check_weighting(settings: LinkSettings, scheme: AnyScheme) -> None:
    """Raise `SettingError` where devices cannot weight by their examples, which they do by scaling what they send."""
    made = None if parts.is_own(scheme) else scheme_of(scheme)[1]
    if (made._adapt(settings) if made else settings).payload == "model":
        raise SettingError("weighting by examples needs payload=update")
    if made and made._sends_signs(settings):
        raise SettingError("weighting by examples would be lost, since a sign has no size")


def preflight(settings: LinkSettings, scheme: AnyScheme, devices: int, trained: Sequence[int] = ()) -> list[str]:
    """Raise `SettingError` for a part that is at fault. Return warnings. Built-in parts need no trial.

    ``devices`` transmit in a round. In a training run, ``trained`` names all the devices that are known to exist.
    """
    name, made = scheme_of(scheme)
    used = {key for key in ("channel", "decoder") if parts.is_own(getattr(settings, key))} - made._ignored(settings)
    if name in SCHEMES and not used:
        return []
    trigger, _ = Uplink(settings, made, devices=devices, values=1).assignment(0)
    frame, population = trigger.values_per_frame, Population(trained or range(devices), trigger.slots)
    several = {"group": trigger.slots < devices, "round": bool(trained)}
    warnings = check_gain(settings, population) if "channel" in used else []
    devices = min(devices, _MOST_DEVICES, settings.group_size or devices)
    uplink, random, spent = Uplink(settings, made, devices=devices, values=3 * frame), np.random.default_rng(0), []
    for seed in range(_PRECODED_ROUNDS if made.precodes and name not in SCHEMES else 1):
        values = typical_values(random, devices, 3 * frame)
        sent = {place: transmit(own, *uplink.assignment(place)) for place, own in enumerate(values)}
        report = uplink.aggregate(sent, seed=seed, device_ids=population.devices).report
        budget = LinkReport.of_cost(uplink.assignment(0)[0], report.frames + report.frames_resent).energy
        spent.append(report.energy / budget if budget else 0)
    if len(spent) > 1 and np.mean(spent) - 3 * np.std(spent) / np.sqrt(len(spent)) > POWER_TOLERANCE:
        raise SettingError(f"scheme {name} sends {np.mean(spent):.2f} times its power")
    if "channel" in used:
        repeats = report.frames_resent > 0 or trigger.frame_check == "resend"
        occasions = [each for each, occurs in ({"repeat": repeats} | several).items() if occurs]
        warnings += check_draws(settings, population, occasions)
    return warnings


def typical_values(random: np.random.Generator, devices: int, values: int) -> Reals:
    """Stand-ins for the devices' updates, already divided by their range."""
    return random.normal(0, _TYPICAL_RMS, (devices, values)).clip(-1, 1).astype(np.float32)
