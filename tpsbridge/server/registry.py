"""The machines and CT calibrations that a request can use: those it brings, or registered ones."""

from pathlib import Path, PureWindowsPath

from tpsbridge.equipment.catalogue import built_in_names, is_built_in
from tpsbridge.text.sources import MOST_BYTES, read_source
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.errors import InputError, TooLargeError

FOLDERS = {"machine": "machines", "ct_calibration": "calibrations"}


def resolve(task: api.PlanTask | api.DoseTask, data: Path) -> None:
    """Copy registered files into the task, so that a later change to them cannot change the job."""
    names = task.protocol if isinstance(task, api.PlanTask) else task
    for key in FOLDERS:
        file, name = getattr(task, f"{key}_file"), getattr(names, key)
        if file.name or file.data:
            tidy(file, key, MOST_BYTES)
        elif name and not is_built_in(key, name):
            file.CopyFrom(_registered(key, name, data))


def tidy(file: api.File, what: str, most_bytes: int) -> None:
    """Check a sent file's size, and leave it a short name for messages."""
    if not file.data:
        raise InputError(f"The {what} file is missing or empty.")
    if len(file.data) > most_bytes:
        raise TooLargeError(f"The {what} file is larger than {most_bytes // 10**6} MB.")
    file.name = PureWindowsPath(file.name).name[:200] or what


def registered_files(key: str, data: Path) -> list[Path]:
    return [path for path in sorted((data / FOLDERS[key]).glob("[!.]*")) if path.is_file()]


def _registered(key: str, name: str, data: Path) -> api.File:
    """The name is compared with the folder's listing, and never joined to a path."""
    files = registered_files(key, data)
    found = [path for path in files if name == path.stem]
    if len(found) > 1:
        listed_twice = ", ".join(path.name for path in found)
        raise InputError(f'The server has several files for {key} "{name}": {listed_twice}.')
    if not found:
        known = ", ".join([built_in_names(key), *(path.stem for path in files)])
        raise InputError(
            f'The server has no {key} "{name[:200]}". Send the file, or choose from: {known}.'
        )
    try:
        return api.File(name=found[0].name, data=read_source(found[0], key).data)
    except InputError:
        raise InputError(f'The server cannot read its {key} "{found[0].name}".') from None
