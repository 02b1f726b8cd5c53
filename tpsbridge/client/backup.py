"""Writing a server's backup, whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path, PureWindowsPath

from tpsbridge.client.connection import ServiceError
from tpsbridge.result.folder import STAGING
from tpsbridge.storage import move_in, open_private, sync
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.errors import InputError


def write_backup(
    out: str | os.PathLike[str], download: Callable[[], Iterable[api.DownloadBackupResponse]]
) -> None:
    """It is its owner's alone, as the data folder is."""
    place = Path(out).resolve()
    try:
        if place.exists() and any(place.iterdir()):
            raise InputError(f'"{out}" is not empty. Give a new folder for each backup.')
        place.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=STAGING, dir=place.parent))
    except OSError as error:
        raise InputError(f'"{out}" cannot be written: {error.strerror}.') from None
    try:
        for name, pieces in groupby(download(), lambda piece: piece.name):
            _write(_within(draft, name), pieces)
        for folder in filter(Path.is_dir, draft.rglob("*")):
            sync(folder)
        if place.exists():
            place.rmdir()
        move_in(draft, place)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _within(folder: Path, name: str) -> Path:
    if not (path := PureWindowsPath(name)).parts or path.anchor or ".." in path.parts:
        raise ServiceError("The server's backup names a file outside its folder.", "DATA_LOSS")
    return folder / name


def _write(path: Path, pieces: Iterable[api.DownloadBackupResponse]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "xb", opener=open_private) as file:
        for piece in pieces:
            file.write(piece.data)
    os.utime(path, ns=(piece.modify_time.ToNanoseconds(),) * 2)
    sync(path)
