"""A result's file names, reading them, and writing them whole or not at all."""

import json
import os
import re
import secrets
import shutil
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tpsbridge.storage import sync
from tpsengine.errors import InputError

PLAN, DOSE, SUMMARY, REPORT = "RP.dcm", "RD.dcm", "summary.json", "report.html"
STRUCTURES = "RS.dcm"  # only if the case has none for the plan to refer to
STAGING = ".tpsbridge-"  # starts the name of a result in the making
FRACTION_PLANS, POINTS, REFERENCE = "fraction-plans", "points", "reference"  # subfolders
MONTE_CARLO = "monte-carlo"
LET, UNCERTAINTY = f"{MONTE_CARLO}/let.nrrd", f"{MONTE_CARLO}/uncertainty.nrrd"
_BIOLOGY = "biology"
PHYSICAL_DOSE, BIOLOGY_LET = f"{_BIOLOGY}/RD.dcm", f"{_BIOLOGY}/let.nrrd"
PREVIOUS = "previous"  # holds the comparison with the patient's earlier dose
COMPARISON_PAGE, COMPARISON_TABLE = "comparison.html", "comparison.csv"
COMPARISON_FIGURES = "comparison.json"
FORMAT_VERSION = 1  # of the summary
FILES = (PLAN, DOSE, REPORT, SUMMARY)
_BEAMS = "beams"
_FILE = "|".join(
    [
        *map(re.escape, (*FILES, STRUCTURES, LET, UNCERTAINTY, PHYSICAL_DOSE, BIOLOGY_LET)),
        *(re.escape(f"{PREVIOUS}/{name}") for name in (COMPARISON_PAGE, COMPARISON_TABLE)),
        rf"{_BEAMS}/RD\.-?[0-9]+\.dcm",
    ]
)
_PARTS = f"({MONTE_CARLO}|{_BEAMS}|{_BIOLOGY}|{PREVIOUS})"
_NUMBERED = f"({FRACTION_PLANS}|{POINTS})"
_OUR_FILE = re.compile(rf"({_NUMBERED}/[0-9]+/|{REFERENCE}/)?({_FILE})")
_OUR_FOLDER = re.compile(rf"{_NUMBERED}|({_NUMBERED}/[0-9]+|{REFERENCE})(/{_PARTS})?|{_PARTS}")
_LITTER = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini")  # of Finder and Explorer
_RETRY_WAITS_S = (0.1, 0.3, 0.6, 1.0)


@dataclass(frozen=True)
class Layout:
    """What one kind of output folder may hold."""

    files: re.Pattern[str]
    folders: re.Pattern[str]
    mark: str  # the file that names tpsbridge, and tells that the rest is whole


_COMPARISON_FILE = "|".join(map(re.escape, (COMPARISON_PAGE, COMPARISON_TABLE, COMPARISON_FIGURES)))
RESULT = Layout(_OUR_FILE, _OUR_FOLDER, SUMMARY)
COMPARISON = Layout(re.compile(_COMPARISON_FILE), re.compile("(?!)"), COMPARISON_FIGURES)


def beam_dose_name(number: int) -> str:
    return f"{_BEAMS}/RD.{number}.dcm"


def is_result_file(name: str) -> bool:
    return bool(_OUR_FILE.fullmatch(name))


def read_files(folder: str | os.PathLike[str]) -> dict[str, bytes]:
    root = Path(folder)
    try:
        if not root.is_dir():
            raise InputError(f'The result folder "{folder}" does not exist.')
        if lacking := [name for name in (SUMMARY, PLAN, DOSE) if not (root / name).is_file()]:
            raise InputError(
                f'"{folder}" has no {" or ".join(lacking)}. Give the output folder of one plan.'
            )
        read_summary(root)
        paths = {path.relative_to(root).as_posix(): path for path in sorted(root.rglob("*"))}
        return {name: path.read_bytes() for name, path in paths.items() if is_result_file(name)}
    except OSError as error:
        raise InputError(f'"{error.filename}" cannot be read: {error.strerror}.') from None


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
        version = summary["format_version"]
    except OSError as error:
        raise InputError(f'"{path}" cannot be read: {error.strerror}.') from None
    except (KeyError, RecursionError, TypeError, ValueError):
        raise InputError(f'"{path}" is damaged, or is not a summary of tpsbridge.') from None
    if version != FORMAT_VERSION:
        raise InputError(
            f'"{path}" is of version {version}, and this release reads {FORMAT_VERSION}. '
            "Upgrade tpsbridge."
        )
    return dict(summary)


def write_files(
    files: Mapping[str, bytes],
    folder: str | os.PathLike[str],
    *,
    overwrite: bool,
    layout: Layout = RESULT,
) -> Path:
    out = check_output(folder, overwrite=overwrite, layout=layout)
    out.parent.mkdir(parents=True, exist_ok=True)
    # A folder that someone stands in, or a mounted one, has to be filled in place.
    in_place = out.exists() and (
        out == Path.cwd() or os.path.ismount(out) or not os.access(out.parent, os.W_OK)
    )
    staging = (out if in_place else out.parent) / f"{STAGING}{secrets.token_hex(4)}"
    staging.mkdir()
    try:
        for name, data in files.items():
            (staging / name).parent.mkdir(parents=True, exist_ok=True)
            (staging / name).write_bytes(data)
        for path in (*staging.rglob("*"), staging):
            sync(path)
        if in_place:
            _move_files(staging, out, layout)
        else:
            _swap(staging, out)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    return out


def check_output(
    folder: str | os.PathLike[str], *, overwrite: bool, layout: Layout = RESULT
) -> Path:
    """Refuse a folder that cannot be written, or whose content would be lost."""
    out = Path(folder).resolve()
    try:
        nearest = next(path for path in (out, *out.parents) if path.exists())
        empty = is_empty(out)
        ours = empty or _is_result(out, layout)
    except OSError as error:
        raise InputError(
            f'The output folder "{folder}" cannot be used: {error.strerror}.'
        ) from None
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(
            f'The output folder "{folder}" cannot be made: "{nearest}" is not a writable folder.'
        )
    if not ours:
        raise InputError(
            f'The output folder "{folder}" holds other files. Give a new or empty one.'
        )
    if not (empty or overwrite):
        raise InputError(
            f'The output folder "{folder}" holds an earlier result. Give another, or pass '
            "--overwrite (overwrite=True in Python)."
        )
    return out


def is_empty(folder: Path) -> bool:
    """Or absent."""
    return not folder.is_dir() or all(_LITTER.fullmatch(path.name) for path in folder.iterdir())


def _is_result(folder: Path, layout: Layout) -> bool:
    """Other programs also write an RP.dcm, so it takes our summary to tell."""
    for path in folder.rglob("*"):
        pattern = layout.folders if path.is_dir() else layout.files
        if not (
            pattern.fullmatch(path.relative_to(folder).as_posix()) or _LITTER.fullmatch(path.name)
        ):
            return False
    return (folder / layout.mark).is_file() and b'"tpsbridge"' in (
        folder / layout.mark
    ).read_bytes()


def _swap(staging: Path, out: Path) -> None:
    if not out.exists():
        _rename_all([(staging, out)])
        return
    shutil.copymode(out, staging)
    earlier = staging.with_name(f"{staging.name}-earlier")
    _rename_all([(out, earlier), (staging, out)])
    shutil.rmtree(earlier, ignore_errors=True)


def _move_files(staging: Path, out: Path, layout: Layout) -> None:
    """The summary goes first and comes last, so it marks a whole result."""
    earlier = staging.with_name(f"{staging.name}-earlier")
    old, new = (
        sorted(
            (path for path in folder.iterdir() if _is_ours(path.name, layout)),
            key=lambda path: path.name == layout.mark,
        )
        for folder in (out, staging)
    )
    earlier.mkdir()
    try:
        _rename_all(
            [(path, earlier / path.name) for path in reversed(old)]
            + [(path, out / path.name) for path in new]
        )
    except BaseException:
        with suppress(OSError):  # it stays if a file could not be moved back
            earlier.rmdir()
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def _is_ours(name: str, layout: Layout) -> bool:
    return bool(layout.files.fullmatch(name) or layout.folders.fullmatch(name))


def _rename_all(moves: list[tuple[Path, Path]]) -> None:
    """All of them, or none."""
    with ExitStack() as undoing:
        for source, target in moves:
            _rename(source, target)
            undoing.callback(_rename, target, source)
        undoing.pop_all()


def _rename(source: Path, target: Path) -> None:
    """Windows moves nothing that is open, and a virus scanner opens each new file for a moment."""
    for wait_s in _RETRY_WAITS_S:
        with suppress(PermissionError):
            source.rename(target)
            return
        time.sleep(wait_s)
    try:
        source.rename(target)
    except PermissionError as error:
        raise PermissionError(
            f'"{source}" cannot be moved: {error.strerror}. Close any program that has it open, '
            "or give another output folder."
        ) from None
