"""CSV files that are safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable

Cell = str | float | None


def csv_file(lines: Iterable[Iterable[Cell]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_inert, line) for line in lines)
    return text.getvalue().encode("utf-8-sig", errors="replace")  # by the mark, Excel knows UTF-8


def _inert(cell: Cell) -> Cell:
    """A spreadsheet runs text that starts like a formula, also after a semicolon it splits at."""
    if not isinstance(cell, str):
        return cell
    return re.sub(r"(^|;)(?=[\s\"]*[=+\-@＝＋－＠])", r"\1'", " ".join(cell.split()))
