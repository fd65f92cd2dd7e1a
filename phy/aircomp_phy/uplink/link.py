"""The scheme that a name or an object stands for, and what can be said of it."""

import pkgutil

from ..catalogue import SCHEMES
from ..interface.scheme import Scheme
from ..settings import STRATEGY, LinkSettings
from ..support import parts
from ..support.errors import SettingError

AnyScheme = str | Scheme | type[Scheme]
"""A built-in name, ``module:name``, a class or an object."""


def scheme_of(scheme: AnyScheme) -> tuple[str, Scheme]:
    """Its name for messages, and the object."""
    if isinstance(scheme, str):
        name = str(STRATEGY.check("scheme", scheme))
        part = parts.load("scheme", name, {}) if parts.is_own(name) else pkgutil.resolve_name(SCHEMES[name])
    else:
        name, part = parts.title(scheme), scheme
        name = next((short for short, full in SCHEMES.items() if full == name), name)
    if not isinstance(made := parts.instance("scheme", name, part), Scheme):
        raise SettingError(f"scheme {name} must be a subclass of aircomp_phy.Scheme")
    return name, made


def given_for_free(scheme: AnyScheme, settings: LinkSettings) -> list[str]:
    """What the scheme has beside the samples, the trigger and the ranges, in words."""
    return scheme_of(scheme)[1]._given(settings)


def ignored_keys(scheme: str, settings: LinkSettings) -> set[str]:
    """The keys that cannot change the result under the scheme of this name. A user's is not imported to ask."""
    ignored = set() if parts.is_own(scheme) else set(scheme_of(scheme)[1]._ignored(settings))
    return (
        ignored | settings.unowned_keys() | {key for key in settings.to_config() if settings.owner_of(key) in ignored}
    )


def warn_of_ignored(scheme: str, settings: LinkSettings) -> list[str]:
    """One line on the settings that were changed to no effect, if any were."""
    config, known = settings.to_config(), settings.definitions()
    keys = [key for key in sorted(ignored_keys(scheme, settings)) if not key.endswith(f"-{parts.SOURCE}")]
    changed = [key for key in keys if key not in known or config[key] != known[key].default]
    return [f"{', '.join(changed)} can have no effect with strategy={scheme} and these settings"] if changed else []
