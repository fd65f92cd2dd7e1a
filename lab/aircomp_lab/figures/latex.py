"""A table as LaTeX, in which every label stays text."""

import re

from .tables import MISSED, Table
from .view import SIZES

PREAMBLE = r"% Needs \usepackage{booktabs,tabularx}"
MOST_ROWS = 50
"""A float cannot break across pages, and so many rows leave a page room for the caption."""

_ESCAPES = str.maketrans(
    {each: f"\\{each}" for each in "#$%&_{}"}
    | {each: f"{{{each}}}" for each in "[]*"}  # at the start of a row, they would be options of the line break
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "{''}"}
    | dict.fromkeys(map(chr, [*range(32), 127]), " ")
)
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
_NUMBER_AND_SPREAD = re.compile(rf"({_NUMBER})(?: \((?:({_NUMBER})(-| to ))?({_NUMBER}|{MISSED})\))?")
_LETTER_POINTS = 3.5  # for 8-point Times
_LAYOUTS = (("one-column", 4), ("two-column", 16), ("two-column", 4))  # each with its gap between columns, in points
_FEWEST_LETTERS_OF_A_NAME = 14


def as_latex(table: Table, name: str, title: str, caption: str) -> str:
    """A float that is one column wide, or two if its numbers leave the names no room. Its label is ``tab:name``."""
    size, gap = _fitted(table)
    columns, kind = len(table.headings), "table" if size == "one-column" else "table*"
    headings = [r"\strut\\\strut ".join(map(escaped, heading.split("\n"))) for heading in table.headings]
    lines = [
        rf"\begin{{{kind}}}",
        rf"\caption{{{escaped(title or name)}}}\label{{tab:{re.sub('[^A-Za-z0-9]+', '-', name)}}}",
        rf"\footnotesize\setlength{{\tabcolsep}}{{{gap / 2:g}pt}}",
        rf"\begin{{tabularx}}{{\linewidth}}{{@{{}}>{{\raggedright\hangindent=1em}}X{'r' * (columns - 1)}@{{}}}}",
        r"\toprule",
        " & ".join([headings[0], *(rf"\shortstack[r]{{\strut {each}\strut}}" for each in headings[1:])]) + r" \\",
    ]
    for section, rows in table.sections.items():
        lines.append(r"\midrule")
        if section:
            lines.append(rf"\multicolumn{{{columns}}}{{@{{}}p{{\linewidth}}@{{}}}}{{\emph{{{escaped(section)}}}}} \\")
        lines += [" & ".join([escaped(label), *map(_cell, cells)]) + r" \\" for label, *cells in rows]
    note = escaped(f"{caption} {table.note}".strip())
    return "\n".join([*lines, r"\bottomrule", r"\end{tabularx}", rf"\par\smallskip {note}", rf"\end{{{kind}}}"])


def escaped(text: str) -> str:
    r"""The text, escaped so that LaTeX prints it as it stands.

    >>> print(escaped(r"my_file:Top 5% --fast \input{x}"))
    my\_file:Top 5\% -{}-fast \textbackslash{}input\{x\}
    """
    return re.sub(r"-(?=-)", "-{}", text.translate(_ESCAPES))


def _cell(text: str) -> str:
    if not (match := _NUMBER_AND_SPREAD.fullmatch(text)):
        return escaped(text)
    mean, low, between, high = match.groups()
    if not high:
        return _number(mean)
    start = _number(low) + between.replace("-", "--") if between else ""
    return f"{_number(mean)} ({start}{high if high == MISSED else _number(high)})"


def _number(text: str) -> str:
    digits, _, exponent = text.partition("e")
    power = rf"$\cdot10^{{{int(exponent)}}}$" if exponent and float(digits) else ""
    return digits.replace("-", "$-$") + power


def _fitted(table: Table) -> tuple[str, int]:
    """The first of the `_LAYOUTS` that holds the table, or else the last."""
    _, *columns = zip(table.headings, *table.rows, strict=True)
    letters = sum(max(len(line) for text in column for line in text.split("\n")) for column in columns)
    points = (letters + _FEWEST_LETTERS_OF_A_NAME) * _LETTER_POINTS
    for size, gap in _LAYOUTS:
        if points + len(columns) * gap <= 72 * SIZES[size].width:
            return size, gap
    return _LAYOUTS[-1]
