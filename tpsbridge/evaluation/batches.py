"""The patients of several batches, paired by name."""

import csv
import io
import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any
from urllib.parse import quote

from tpsbridge.report.cohort import COHORT_TABLE, Row
from tpsbridge.report.cohort_pairs import Paired, Pairs
from tpsbridge.report.spreadsheet import csv_file
from tpsbridge.report.summary import encode
from tpsbridge.report.templates import render
from tpsbridge.result.folder import (
    COMPARISON_FIGURES,
    COMPARISON_PAGE,
    COMPARISON_TABLE,
    FORMAT_VERSION,
    REPORT,
    read_summary,
)
from tpsbridge.text.sources import read_source
from tpsbridge.version import __version__
from tpsengine.errors import InputError
from tpsengine.notes import Caution, sorted_notes

_MOST_BYTES = 500 * 10**6
_OWN = {"ct_series_uid": "CTs", "structure_set_uid": "structure sets"}


def is_batch(folder: Path) -> bool:
    return os.path.isfile(folder / COHORT_TABLE)  # noqa: PTH113


def compare_batches(
    batches: Mapping[str, Path], out: str | os.PathLike[str] | None
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The figures, and the files for a folder `out`. The first batch is the reference."""
    names, tables = list(batches), [_rows(folder) for folder in batches.values()]
    patients = {name: [table.get(name) for table in tables] for table in tables for name in table}
    pairs = Pairs(names, [_paired(*one, batches, out) for one in patients.items()])
    if not any(one.plans[0] and any(one.plans[1:]) for one in pairs.patients):
        raise InputError(
            f'No patient has a plan both in "{names[0]}" and in another batch. Patients are '
            "paired by their names, so give them the same in each."
        )
    warnings = {name: list(_about_patient(names, rows)) for name, rows in patients.items()}
    notes: list[str] = [Caution(f"{name}: {one}") for name, own in warnings.items() for one in own]
    notes += _about_rbe(names, tables)
    found = {
        "format_version": FORMAT_VERSION,
        "batches": names,
        "patients": [{"name": one.name, "status": list(one.statuses)} for one in pairs.patients],
        "figures": pairs.figures(),
        **sorted_notes(notes),
        "versions": {"tpsbridge": __version__},
    }
    if out is None:
        return found, {}
    return found, {
        COMPARISON_PAGE: render("batches.html.j2", pairs=pairs, found=found),
        COMPARISON_TABLE: _table(pairs, warnings),
        COMPARISON_FIGURES: encode(found),
    }


def _rows(folder: Path) -> dict[str, Row]:
    """By the cohort table, since the folder may also hold patients that the batch has dropped."""
    source = read_source(folder / COHORT_TABLE, "cohort table", _MOST_BYTES)
    try:
        lines = csv.DictReader(io.StringIO(source.data.decode("utf-8-sig", errors="replace")))
        cells = [(one["name"], one["folder"], one["error"]) for one in lines]
    except (csv.Error, KeyError):
        cells = []
    if not cells or any(None in one or Path(one[1]).name != one[1] for one in cells):
        raise InputError(
            f'"{folder / COHORT_TABLE}" is not as a batch wrote it. Run the batch again, which '
            "keeps its plans."
        )
    return {name: _row(name, folder, own, error) for name, own, error in cells}


def _row(name: str, batch: Path, folder: str, error: str) -> Row:
    if not folder:
        return Row(name, folder, None, error or None)
    try:
        row = Row(name, folder, read_summary(batch / folder), None)
        row.figures()
    except InputError as fault:
        return Row(name, folder, None, str(fault))
    except (AttributeError, LookupError, TypeError):
        return Row(name, folder, None, "Its summary is damaged.")
    return row


def _paired(
    name: str,
    rows: Sequence[Row | None],
    batches: Mapping[str, Path],
    out: str | os.PathLike[str] | None,
) -> Paired:
    return Paired(
        name,
        [_judged(row) for row in rows],
        [row.status if row else "missing" for row in rows],
        [
            _link(batch / row.folder / REPORT, Path(out)) if out and row and row.summary else ""
            for batch, row in zip(batches.values(), rows, strict=True)
        ],
    )


def _judged(row: Row | None) -> dict[str, Any]:
    """Its goals in the worst case count as goals of their own."""
    if not (row and row.summary):
        return {}
    return row.summary | {"goals": [one | {"goal": text} for text, one in row.goals().items()]}


def _link(page: Path, out: Path) -> str:
    try:
        relative = Path(os.path.relpath(page.resolve(), out.resolve()))
    except ValueError:  # on another drive
        return page.resolve().as_uri()
    return "./" + quote(os.fsencode(relative.as_posix()))


def _about_patient(names: Sequence[str], rows: Sequence[Row | None]) -> Iterator[str]:
    planned: dict[str, dict[str, Any]] = {}
    for name, row in zip(names, rows, strict=True):
        if row and row.summary:
            planned[name] = row.summary | row.figures()
            yield from (f"{name}: {one}" for one in row.warnings)
        else:
            yield f"{name} has no plan. {(row.error or 'It was not run.') if row else ''}".strip()
    for (a, first), (b, second) in combinations(planned.items(), 2):
        for key, what in _OWN.items():
            uids = [one.get("case", {}).get(key) for one in (first, second)]
            if all(uids) and uids[0] != uids[1]:
                yield f"{a} and {b} were made on different {what}."
        doses_gy = [one.get("prescription_gy") for one in (first, second)]
        if all(doses_gy) and doses_gy[0] != doses_gy[1]:
            yield f"{a} is prescribed {doses_gy[0]:g} Gy, and {b} {doses_gy[1]:g} Gy."
        if len({one.get("previous", {}).get("dose") == "add" for one in (first, second)}) > 1:
            yield f"Of {a} and {b}, only one has goals on the sum with a previous dose."


def _about_rbe(names: Sequence[str], tables: Sequence[Mapping[str, Row]]) -> Iterator[str]:
    """Photons against ions is the usual case. Ions that are weighted in two ways is a warning."""
    kinds, of_ions = {}, set()
    for name, table in zip(names, tables, strict=True):
        for summary in filter(None, (row.summary for row in table.values())):
            model = summary["dose"].get("biology", {}).get("model")
            rbe = f"the RBE of {model}" if model else f"an RBE of {summary['dose']['rbe']:g}"
            kinds[f"{name} has {rbe}"] = rbe
            of_ions |= {rbe} if summary["plan"]["particle"] != "photon" else set()
    if len(set(kinds.values())) > 1:
        yield (Caution if len(of_ions) > 1 else str)(
            f"The doses differ in RBE: {', '.join(kinds)}."
        )


def _table(pairs: Pairs, warnings: Mapping[str, Sequence[str]]) -> bytes:
    statuses = (f"status [{name}]" for name in pairs.names)
    rows = (
        [one.name, *one.statuses, *pairs.cells(one), " ".join(warnings[one.name]) or None]
        for one in pairs.patients
    )
    return csv_file(
        [
            ["name", *statuses, *pairs.columns(), "warnings", "format_version"],
            *([*row, FORMAT_VERSION] for row in rows),
        ]
    )
