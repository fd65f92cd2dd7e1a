"""TOML files as editors save them: with a byte-order mark, as UTF-16, or with any line ending."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

_MOST_BYTES = 4 * 2**20
_DEEPEST = 32
_DEEP_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")
"""The parser's memory grows with the square of a key's dots."""


class _Spelt(float):
    """A number that keeps its spelling, so that an unquoted 1.10 reaches a text setting as 1.10."""

    def __init__(self, spelling: str) -> None:
        self._spelling = spelling

    def __str__(self) -> str:
        return self._spelling


def read_toml(path: Path) -> dict[str, Any]:
    """Raises ValueError with one line that names the file."""
    with path.open("rb") as file:
        raw = file.read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        raise ValueError(f"{path} is larger than {_MOST_BYTES >> 20} MiB, which no sweep or scenario needs")
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path} has text in an unknown encoding on line {line}; save it as UTF-8") from None
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    try:
        if not _DEEP_KEY.search(text):
            document = tomllib.loads("\n".join(lines), parse_float=_Spelt)
            if _is_shallow(document, _DEEPEST):
                return document
    except RecursionError:
        pass
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}{_quote(lines, str(error))}") from None
    raise ValueError(f"{path} has lists or tables that are nested more than {_DEEPEST} deep")


def _is_shallow(value: object, levels: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return levels >= 0 and all(_is_shallow(each, levels - 1) for each in inner)


def _quote(lines: list[str], message: str) -> str:
    """The line that a message of the parser points at, which shows the key."""
    number = message.rpartition("at line ")[2].partition(",")[0]
    return f": {lines[int(number) - 1].strip()[:80]!r}" if number.isdecimal() else ""
