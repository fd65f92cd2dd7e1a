"""The error that a user can mend, and the words that help with it."""

import difflib
from collections.abc import Iterable


class SettingError(ValueError):
    """A setting is unknown, has the wrong type or is impossible. The message is one line that names it."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message that offers the nearest known word, if one is near."""
    nearest = difflib.get_close_matches(word, list(known), n=1)
    return f"; did you mean {nearest[0]}?" if nearest else ""
