"""Settings that declare their default, meaning and limits once, and check themselves."""

import contextlib
import dataclasses
import functools
import math
import numbers
import pkgutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

from . import parts
from .errors import SettingError, suggest
from .parts import Value

T = TypeVar("T", bound=Value)


def _unquote(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def canonical(word: str) -> str:
    """Spell a key or a choice as the run config does.

    >>> canonical(" SNR_dB ")
    'snr-db'
    """
    return _unquote(word).lower().replace("_", "-")


def canonical_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    """The same values under `canonical` keys. Two spellings of one key are refused."""
    keys = [canonical(key) for key in config]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise SettingError(f"{twice[0]} is given twice, in different spellings")
    return dict(zip(keys, config.values(), strict=True))


def as_typed(value: Value) -> str:
    """A value as one would type it.

    >>> as_typed(10.0), as_typed(False)
    ('10', 'false')
    """
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value) if parts.is_own(value) else str(value).lower()


def storable(config: Mapping[str, Value]) -> dict[str, Value]:
    """JSON has no infinity, so it is stored as the text that a setting accepts."""
    return {key: "inf" if value == math.inf else value for key, value in config.items()}


def _read(value: Any) -> Any:
    """Text as the switch or number that it spells, if any."""
    if not isinstance(value, str):
        return value
    text = _unquote(value)
    for read in (int, float):
        with contextlib.suppress(ValueError):
            return read(text.replace("\N{MINUS SIGN}", "-"))
    return {"true": True, "false": False}.get(text.lower(), text)


@dataclass(frozen=True)
class Setting:
    """One setting's definition. Its type is that of its default; ``low`` and ``high`` are inclusive.

    A setting that ``names_a_part`` also takes ``module:name``.
    """

    default: Value
    meaning: str
    choices: tuple[str, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    names_a_part: bool = False

    def check(self, key: str, value: object) -> Value:
        """Return ``value`` in the setting's own type. Text is read as people type it."""
        if isinstance(self.default, bool):
            return self._check_switch(key, value)
        if isinstance(self.default, str):
            return self._check_text(key, value)
        return self._check_number(key, value)

    def _check_switch(self, key: str, value: object) -> bool:
        word = canonical(str(value))
        if word not in ("true", "false"):
            raise SettingError(f"{key} must be true or false, not {value!r}")
        return word == "true"

    def _check_text(self, key: str, value: object) -> str:
        if not self.choices:
            if not isinstance(value, str):
                raise SettingError(f"{key} must be text, not {value!r}")
            return _unquote(value)
        if self.names_a_part and parts.is_own(name := _unquote(str(value))):
            return name
        word = canonical(str(value))
        if word not in self.choices:
            listed = ", ".join(self.choices) + ", or module:name" * self.names_a_part
            raise SettingError(f"{key} must be one of {listed}, not {value!r}{suggest(word, self.choices)}")
        return word

    def _check_number(self, key: str, value: object) -> int | float:
        whole = isinstance(self.default, int)
        number: Any = _read(value)
        if isinstance(number, bool) or not isinstance(number, numbers.Real) or (whole and number % 1):
            hint = "; give one value, with a point for decimals" if "," in str(value) else ""
            raise SettingError(f"{key} must be a {'whole ' if whole else ''}number, not {value!r}{hint}")
        if not self.low <= number <= self.high:  # type: ignore[operator]
            raise SettingError(f"{key} must be from {self.low:.12g} to {self.high:.12g}, not {value}")
        return int(number) if whole else float(number)  # type: ignore[call-overload]


def setting(
    default: T, meaning: str, *, choices: tuple[str, ...] = (), low: float = -math.inf, high: float = math.inf
) -> T:
    """Declare a field of a `Settings` dataclass."""
    return cast(T, field_of(Setting(default, meaning, choices, low, high)))


def part_setting(default: str, meaning: str, built_in: Iterable[str]) -> Any:
    """Declare a field that names a part: a built-in one, ``module:name``, or the object itself."""
    return field_of(Setting(default, meaning, tuple(built_in), names_a_part=True))


def field_of(definition: Setting) -> Any:
    """As `setting`, for a definition that several classes share."""
    return dataclasses.field(default=definition.default, metadata={"setting": definition})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Base of frozen dataclasses whose fields are declared with `setting`. A field's key has hyphens.

    A user's part has settings of its own, whose keys start with the part's: ``channel-k-factor``. One of them,
    ``channel-source``, is filled in here, so that settings are equal only while the part's source is.
    """

    _own: tuple[tuple[str, str, Value], ...] = dataclasses.field(default=(), repr=False)  # part's name, key, value

    def __post_init__(self) -> None:
        own: dict[tuple[str, str], Value] = {}
        for key, definition in self.definitions().items():
            field, shown = key.replace("-", "_"), dict[str, Value]()
            value = getattr(self, field)
            if definition.names_a_part and not isinstance(value, Value | None):
                value, shown = parts.name_of(value)
            object.__setattr__(self, field, value := definition.check(key, value))
            if definition.names_a_part:
                name = str(value)
                own |= {(name, f"{key}-{inner}"): each for inner, each in shown.items()}
                own |= {(name, full): each for of, full, each in self._own if of == name and full.startswith(f"{key}-")}
                if parts.is_own(name) and (source := (name, f"{key}-{parts.SOURCE}")) not in own:
                    own[source] = parts.digest(key, name)
        object.__setattr__(self, "_own", tuple((*place, own[place]) for place in sorted(own)))

    @classmethod
    @functools.cache
    def definitions(cls) -> Mapping[str, Setting]:
        """Every setting, by key."""
        return {canonical(field.name): field.metadata["setting"] for field in dataclasses.fields(cls) if field.metadata}

    @classmethod
    def owner_of(cls, key: str) -> str | None:
        """The key of the part whose own setting this would be."""
        kind, known = key.partition("-")[0], cls.definitions()
        return kind if key not in known and kind in known and known[kind].names_a_part else None

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Build from keys and values, as in a run config. Missing keys take their defaults."""
        known, config, own = cls.definitions(), canonical_keys(config), []
        for key in [key for key in config if key not in known]:
            if not (kind := cls.owner_of(key)) or kind not in config:
                raise SettingError(f"unknown setting {key!r}{suggest(key, known)}")
            if not isinstance(value := _read(config.pop(key)), Value) or value != value:
                raise SettingError(f"{key} must be a number, text, true or false, not {value!r}")
            part = config[kind] if isinstance(config[kind], Value) else parts.name_of(config[kind])[0]
            own.append((str(known[kind].check(kind, part)), key, value))
        return cls(**{key.replace("-", "_"): value for key, value in config.items()}, _own=tuple(own))

    def to_config(self) -> dict[str, Value]:
        """The inverse of `from_config`."""
        declared = {key: getattr(self, key.replace("-", "_")) for key in self.definitions()}
        return declared | {key: value for _, key, value in self._own}

    @classmethod
    def merged(cls, config: Mapping[str, Any], changes: Mapping[str, Any]) -> Self:
        """``config`` with ``changes`` on top. A part that is replaced takes its own settings with it."""
        config, changes = canonical_keys(config), canonical_keys(changes)
        replaced = {key for key in changes if key in config and _read(changes[key]) != config[key]}
        return cls.from_config({key: config[key] for key in config if cls.owner_of(key) not in replaced} | changes)

    @classmethod
    def taken_from(cls, wider: "Settings", **more: Any) -> Self:
        """Those of a subclass's or a sibling's settings that this class has too."""
        config = wider.to_config()
        return cls.from_config(
            {key: config[key] for key in config if key in cls.definitions() or cls.owner_of(key)} | more
        )

    def part(self, key: str, built_in: Mapping[str, str] | None = None) -> Any:
        """Import what a setting names, with its own settings bound. Without a table, a built-in name stays a name."""
        part = parts.named_in(self.to_config(), key)
        return pkgutil.resolve_name(built_in[part]) if built_in and isinstance(part, str) else part

    def unowned_keys(self) -> set[str]:
        """Settings that are meant for a user's part, where a built-in one is chosen."""
        return {key for name, key, _ in self._own if not parts.is_own(name)}
