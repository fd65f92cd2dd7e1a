"""Settings that declare their default, meaning and limits once, and check themselves."""

import contextlib
import dataclasses
import difflib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar, cast

Value = bool | int | float | str
T = TypeVar("T", bound=Value)


class SettingError(ValueError):
    """A setting is unknown, has the wrong type or is impossible. The message is one line that names it."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message that offers the nearest known word, if one is near."""
    nearest = difflib.get_close_matches(word, list(known), n=1)
    return f"; did you mean {nearest[0]}?" if nearest else ""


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
    return f"{value:.12g}" if isinstance(value, float) else str(value).lower()


def storable(config: Mapping[str, Value]) -> dict[str, Value]:
    """JSON has no infinity, so it is stored as the text that a setting accepts."""
    return {key: "inf" if value == math.inf else value for key, value in config.items()}


@dataclass(frozen=True)
class Setting:
    """One setting's definition. Its type is that of its default; ``low`` and ``high`` are inclusive."""

    default: Value
    meaning: str
    choices: tuple[str, ...] = ()
    low: float = -math.inf
    high: float = math.inf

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
        word = canonical(str(value))
        if word not in self.choices:
            hint = suggest(word, self.choices)
            raise SettingError(f"{key} must be one of {', '.join(self.choices)}, not {value!r}{hint}")
        return word

    def _check_number(self, key: str, value: object) -> int | float:
        whole = isinstance(self.default, int)
        number: Any = value
        if isinstance(value, str):
            for read in (float, int):
                with contextlib.suppress(ValueError):
                    number = read(_unquote(value).replace("\N{MINUS SIGN}", "-"))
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


def field_of(definition: Setting) -> Any:
    """As `setting`, for a definition that several classes share."""
    return dataclasses.field(default=definition.default, metadata={"setting": definition})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Base of frozen dataclasses whose fields are declared with `setting`. A field's key has hyphens."""

    def __post_init__(self) -> None:
        for key, definition in self.definitions().items():
            name = key.replace("-", "_")
            object.__setattr__(self, name, definition.check(key, getattr(self, name)))

    @classmethod
    def definitions(cls) -> dict[str, Setting]:
        """Every setting, by key."""
        return {canonical(field.name): field.metadata["setting"] for field in dataclasses.fields(cls)}

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Build from keys and values, as in a run config. Missing keys take their defaults."""
        known, config = cls.definitions(), canonical_keys(config)
        for key in config:
            if key not in known:
                raise SettingError(f"unknown setting {key!r}{suggest(key, known)}")
        return cls(**{key.replace("-", "_"): value for key, value in config.items()})

    def to_config(self) -> dict[str, Value]:
        """The inverse of `from_config`."""
        return {key: getattr(self, key.replace("-", "_")) for key in self.definitions()}
