"""Drawing under a user's matplotlib settings, which must never cost a result."""

from collections.abc import Callable
from typing import Any, TypeVar

from .console import say

T = TypeVar("T")

_PLAIN_TEXT: Any = {"text.usetex": False, "text.parse_math": True}
"""LaTeX would take a percent sign for a comment, and a user's label for commands."""


def in_users_style(render: Callable[[], T], warn: Callable[[str], object]) -> T:
    """Draw and save a figure under the user's matplotlib settings or, if that fails, under matplotlib's own."""
    import matplotlib.style

    try:
        with matplotlib.rc_context(_PLAIN_TEXT):
            return render()
    except Exception as error:
        with matplotlib.style.context("default"):
            rendered = render()
        warn(f"warning: the figure has matplotlib's default style, since yours gave {_one_line(error)}")
        return rendered


def picture_of(render: Callable[[], bytes]) -> bytes | None:
    """For a run folder. A fault in drawing is only a warning."""
    try:
        return in_users_style(render, say)
    except Exception as error:
        say(f"warning: the run has no picture, since matplotlib gave {_one_line(error)}")
        return None


def _one_line(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:200]
