"""A table for readers: its cells, its form as plain text, and the one that lists a figure's marks."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..sweeps.quantities import QUANTITIES
from .layout import Curve, Panel
from .marks import Mark
from .view import BY_CURVE
from .words import axis_words, value_words

UNKNOWN = "unknown"


@dataclass(frozen=True)
class Table:
    """``sections`` are the rows under each panel's title. A heading may have several lines. ``note`` stands beneath."""

    headings: list[str]
    sections: dict[str, list[list[str]]]
    note: str = ""

    @property
    def rows(self) -> list[list[str]]:
        """The rows of all sections."""
        return [row for rows in self.sections.values() for row in rows]


def cell(y: str, mark: Mark | None) -> str:
    """A mark's number with its spread.

    >>> cell("accuracy", Mark("", 64.21, {}, (63, 65.9))), cell("nmse", Mark("", -3, {}, (-4, -2))), cell("loss", None)
    ('64.2 (63.0-65.9)', '-3.0 (-4.0 to -2.0)', 'unknown')
    """
    if mark is None:
        return UNKNOWN
    mean, low, high = (format(each, QUANTITIES[y].digits) for each in (mark.y, *(mark.spread or (0, 0))))
    return mean if low == high else f"{mean} ({low}{' to ' if '-' in low + high else '-'}{high})"


def aligned(table: Table) -> str:
    """The table as text in aligned columns, for a terminal."""
    headings = [heading.replace("\n", " ") for heading in table.headings]
    widths = [max(map(len, column)) for column in zip(headings, *table.rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        return "  ".join(map(str.ljust, cells, widths)).rstrip()

    body = [each for title, rows in table.sections.items() for each in (title, *map(line, rows))]
    return "\n".join(filter(None, [line(headings), *body, table.note]))


def table_of_marks(panels: Sequence[Panel]) -> Table:
    """The table of panels with the same axes. A row is a mark or, against a cost, the two ends of a curve."""
    x, y = panels[0].x, panels[0].y
    of_cost = x in QUANTITIES and QUANTITIES[x].adds_up
    axes = [
        *([] if x == BY_CURVE else [QUANTITIES[x].words if x in QUANTITIES else axis_words(x)]),
        QUANTITIES[y].words,
    ]

    def cells(mark: Mark) -> list[str]:
        place = format(mark.x, QUANTITIES[x].digits) if x in QUANTITIES else value_words(mark.x, x)
        return [place, cell(y, mark)][-len(axes) :]

    def rows(curve: Curve) -> list[list[str]]:
        if of_cost:
            return [[curve.label, *cells(curve.marks[0]), *cells(curve.marks[-1])]]
        return [["" if number else curve.label, *cells(mark)] for number, mark in enumerate(curve.marks)]

    sections: dict[str, list[list[str]]] = {}
    for panel in panels:
        sections.setdefault(panel.title, []).extend(
            row for curve in panel.curves if curve.points for row in rows(curve)
        )
    ends = [f"{end} point,\n{words}" for end in ("First", "Last") for words in axes]
    return Table(["Curve", *(ends if of_cost else axes)], sections)
