"""Which patients a batch has, and each one's settings: from a parent folder or a CSV manifest."""

import difflib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from tpsbridge.dicom.selection import Selection
from tpsbridge.protocol.angle_search import AngleSearch
from tpsbridge.protocol.dose_keys import Dose, Robustness
from tpsbridge.protocol.methods import METHODS
from tpsbridge.protocol.previous import Previous
from tpsbridge.protocol.schema import Protocol, anchor_paths
from tpsbridge.protocol.sections import Prescription as PrescriptionKeys
from tpsbridge.protocol.sections import Spots
from tpsbridge.text.documents import Section, load_yaml
from tpsbridge.text.sentences import name_key
from tpsbridge.text.sources import Source, read_source
from tpsbridge.text.tables import read_table
from tpsengine.errors import InputError, TooLargeError

MOST_PATIENTS = 100_000
_OWN_COLUMNS = (
    "case",
    "name",
    "protocol",
    "structure_set",
    "ct_series",
    "accept_other_frame",
    "register",
    "registration",
    "plan",
    "note",
)
_PATHS = "case", "register", "registration", "plan"
_YES = ("yes", "true", "1")
_SECTIONS: dict[str, list[type[Section]]] = {
    "prescription": [PrescriptionKeys],
    "spots": [Spots],
    "method": list(METHODS.values()),
    "angle_search": [AngleSearch],
    "dose": [Dose],
    "robustness": [Robustness],
    "previous": [Previous],
}
_KEY_COLUMNS = (
    *Protocol.model_fields,
    *(
        f"{key}.{own}"
        for key, models in _SECTIONS.items()
        for one in models
        for own in one.model_fields
    ),
)
_TEXT_COLUMNS = (
    "prescription.roi",
    "outline",
    "machine",
    "ct_calibration",
    "plan_label",
    "plan_name",
)


@dataclass(frozen=True)
class Patient:
    name: str
    folder: str  # of its result, within the batch's
    case: Path
    protocol: Protocol | None  # None if its settings have a fault
    selection: Selection = field(default_factory=Selection)
    fault: str = ""
    register: Path | None = None  # the planning case of a repeat CT
    registration: Path | None = None
    plan: Path | None = None  # to recalculate, in place of planning


def list_patients(source: Path, protocol: Protocol, out: Path) -> list[Patient]:
    if source.is_dir():
        cases = [
            path
            for path in sorted(source.absolute().iterdir())
            if (_may_be_folder(path) or path.suffix.lower() == ".zip")
            and not path.name.startswith((".", "__MACOSX"))
            and not out.is_relative_to(os.path.realpath(path))
        ]
        patients = [
            Patient(_case_name(path), _folder(_case_name(path)), path, protocol) for path in cases
        ]
        if not patients:
            raise InputError(
                f'"{source}" has no folders or zips. Give the folder above the patients.'
            )
    else:
        patients = list(_from_manifest(source, protocol))
    _limit(len(patients))
    seen: dict[str, Patient] = {}
    for patient in patients:
        if (other := seen.setdefault(patient.folder.casefold(), patient)) is not patient:
            raise InputError(
                f'"{other.name}" and "{patient.name}" would share an output folder. '
                'Rename one, or give each a "name" in a manifest.'
            )
    return patients


def _limit(count: int) -> None:
    if count > MOST_PATIENTS:
        raise TooLargeError(f"A batch may have {MOST_PATIENTS:,} patients at most.")


def _may_be_folder(path: Path) -> bool:
    """One that cannot be examined is a patient, with that error."""
    try:
        return path.is_dir()
    except OSError:
        return True


def _case_name(case: Path) -> str:
    name = case.stem if case.suffix.lower() == ".zip" else case.name
    return name.encode(errors="replace").decode()


def _folder(name: str) -> str:
    """Safe on every system, and never one of the batch's own files."""
    plain = re.sub(r"[^\w.,+() -]", "_", name)[:60].strip(". ") or "_"
    taken = re.fullmatch(r"(?i)cohort\..*|outdated|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", plain)
    return f"{plain}_" if taken else plain


def _from_manifest(path: Path, protocol: Protocol) -> Iterator[Patient]:
    source, folder = read_source(path, "manifest"), path.absolute().parent
    (header_line, header), *rows = read_table(
        source,
        lambda row: "case" in map(str.casefold, row),
        'a column "case". Give a folder, or a CSV manifest',
    )
    columns = [_column(cell, f"{source.name}, line {header_line}") for cell in header]
    if len(named := [name_key(column) for column in columns if column]) > len(set(named)):
        raise InputError(f"{source.name}, line {header_line}: a column appears twice.")
    if not rows:
        raise InputError(f"{source.name} lists no patients.")
    _limit(len(rows))
    for line, row in rows:
        where = f"{source.name}, line {line}"
        cells = {
            column: cell for column, cell in zip(columns, row, strict=False) if column and cell
        }
        if any(
            cell
            for column, cell in zip([*columns, *[""] * len(row)], row, strict=False)
            if not column
        ):
            raise InputError(
                f"{where} has a cell under no column. Put a cell that has a comma in quotes."
            )
        if "case" not in cells:
            raise InputError(f'{where} has no "case".')
        paths = {key: folder / cells[key].replace("\\", "/") for key in _PATHS if key in cells}
        case = paths.pop("case")
        name = cells.get("name", _case_name(case))
        try:
            own, selection = _own_protocol(protocol, cells, folder), _selection(cells)
        except InputError as error:
            yield Patient(name, _folder(name), case, None, fault=f"{where}: {error}")
        else:
            yield Patient(
                name, _folder(name), case, own, selection, "", *map(paths.get, _PATHS[1:])
            )


def _column(cell: str, where: str) -> str:
    if cell.casefold().startswith("aliases.") and len(cell) > len("aliases."):
        return "aliases." + cell.partition(".")[2]
    column, known = "_".join(cell.casefold().split()), (*_OWN_COLUMNS, *_KEY_COLUMNS)
    if column and column not in known:
        within = [key for key in known if key.endswith(f".{column}")]
        close = within or difflib.get_close_matches(column, known, 1)
        hint = f' Did you mean "{close[0]}"?' if close else ' Remarks go in "note".'
        raise InputError(f'{where}: unknown column "{cell}".{hint}')
    return column


def _own_protocol(common: Protocol, cells: dict[str, str], folder: Path) -> Protocol:
    if "protocol" in cells:
        common = Protocol.read(folder / cells["protocol"].replace("\\", "/"))
    changes = {
        column: _value(column, cell) for column, cell in cells.items() if column not in _OWN_COLUMNS
    }
    anchor_paths(changes, folder)
    keys = common.model_dump(mode="json", exclude_unset=True)
    if changes.get("method.name", common.method.name).casefold() != common.method.name:
        keys["method"] = {}  # another method has other options
    for column, value in sorted(changes.items()):
        section, _, key = column.partition(".")
        if section == "aliases" and key:
            others = [
                one for one in keys.get("aliases", []) if name_key(one["roi"]) != name_key(key)
            ]
            keys["aliases"] = [*others, {"roi": key, "names": value}]
        elif key:
            keys[section] = (keys[section] if isinstance(keys.get(section), dict) else {}) | {
                key: value
            }
        else:
            keys[section] = value
    return Protocol(**keys)


def _value(column: str, cell: str) -> Any:
    if column in _TEXT_COLUMNS or column.startswith("aliases.") or column == "method.name":
        return cell
    if cell.startswith(("[", "{")):
        return load_yaml(Source(f'column "{column}"', f"value: {cell}".encode()))[0]["value"]
    return cell


def _selection(cells: dict[str, str]) -> Selection:
    accept = cells.get("accept_other_frame", "no").casefold()
    if accept not in (*_YES, "no", "false", "0"):
        raise InputError(f'accept_other_frame should be yes or no, not "{accept[:20]}".')
    return Selection(cells.get("structure_set"), cells.get("ct_series"), accept in _YES)
