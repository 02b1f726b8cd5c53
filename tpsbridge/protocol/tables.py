"""Tables with a header row, as spreadsheets and editors save them."""

import csv
import io
from collections.abc import Callable

from tpsbridge.protocol.sources import Source
from tpsengine.errors import InputError

Row = tuple[int, list[str]]
"""Its line, and its cells."""


def read_table(source: Source, is_header: Callable[[list[str]], bool], wanted: str) -> list[Row]:
    """The first header, and the rows below it that are not empty. Titles may stand above it."""
    text, readings = source.text(), list[list[Row]]()
    for mark in ";\t, ":
        reader = csv.reader(io.StringIO(text), delimiter=mark, skipinitialspace=True)
        try:
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        except csv.Error:
            continue
        rows = [(line, row) for line, row in rows if any(row) and not row[0].startswith("#")]
        start = next((n for n, (_, row) in enumerate(rows) if is_header(row)), None)
        if start is not None and not (mark == " " and readings):
            readings.append(rows[start:])
    if not readings:
        raise InputError(f"{source.name} has no header row with {wanted}.")
    # With a lone column any mark fits, and the usual one shows a stray cell.
    return max(reversed(readings), key=lambda rows: len(rows[0][1]))
