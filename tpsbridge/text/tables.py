"""Tables with a header row, as spreadsheets and editors save them."""

import csv
import io
from collections.abc import Callable

from tpsbridge.text.sources import Source
from tpsengine.errors import InputError, TooLargeError

_MOST_LINES, _MOST_CELLS = 500_000, 5_000_000

Row = tuple[int, list[str]]
"""Its line, and its cells."""


def read_table(source: Source, is_header: Callable[[list[str]], bool], wanted: str) -> list[Row]:
    """The first header, and the rows below it that are not empty. Titles may stand above it."""
    text, readings = source.text(), list[list[Row]]()
    if text.count("\n") > _MOST_LINES or sum(map(text.count, ";\t,")) > _MOST_CELLS:
        raise TooLargeError(
            f"{source.name} has more than {_MOST_LINES:,} lines or {_MOST_CELLS:,} cells."
        )
    for mark in ";\t, ":
        if mark == " " and (readings or text.count(mark) > _MOST_CELLS):
            break
        reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        rows = [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]
        start = next((n for n, (_, row) in enumerate(rows) if is_header(row)), None)
        if start is not None:
            readings.append(rows[start:])
    if not readings:
        raise InputError(f"{source.name} has no header row with {wanted}.")
    # With a lone column any mark fits, and the usual one shows a stray cell.
    return max(reversed(readings), key=lambda rows: len(rows[0][1]))
