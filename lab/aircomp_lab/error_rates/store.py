"""A folder of error rates: ``ber.json``, the same numbers as ``ber.csv``, and ``ber.png``."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path

from .measure import Point

FORMAT = 3
JSON_NAME = "ber.json"


def to_csv(points: Sequence[Point]) -> str:
    """One row a point: its results, then its settings, whose names start with ``setting_``."""
    rows = [
        {name: value for name, value in point.items() if not isinstance(value, dict)}
        | {f"setting_{key.replace('-', '_')}": value for key, value in point["settings"].items()}
        for point in points
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, list({name: None for row in rows for name in row}), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def save_points(points: Sequence[Point], folder: Path) -> None:
    """Write the JSON and the CSV, each in one step, so that an interrupt leaves the last ones whole."""
    document = json.dumps({"format": FORMAT, "points": list(points)}, indent=1, allow_nan=False)
    for name, text in ((JSON_NAME, document + "\n"), ("ber.csv", to_csv(points))):
        draft = folder / f".{name}.part"
        draft.write_text(text, encoding="utf-8")
        draft.replace(folder / name)
