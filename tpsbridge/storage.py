"""Keeping things on disk so that they outlast a crash."""

import os
import shutil
import sqlite3
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tpsengine.errors import InputError

_RENAME_PAUSES_S = (0.01, 0.05, 0.2, 0.5, 1, 2)


def open_database(
    path: Path, schema: str, version: int, what: str, *, is_new: bool
) -> sqlite3.Connection:
    """Open it, and lock out every other process until this one closes it or dies.

    It is created only if the folder `is_new`: an empty one would disown the files beside it.
    `schema` is that of version 1, and `version` the latest that this release reads.
    """
    remedy = f'Nothing was changed. Restore "{path.name}" from a backup, or use another folder.'
    if not is_new and not (path.exists() and path.stat().st_size):
        state = "empty (0 bytes)" if path.exists() else "missing"
        raise InputError(f"{what} holds files, but its database is {state}. {remedy}")
    try:
        database = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
    except sqlite3.Error as error:
        raise InputError(f"{what} cannot be used: {error}.") from None
    try:
        database.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; "
            "BEGIN EXCLUSIVE; COMMIT"
        )
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found == 0 and is_new:
            database.executescript(f"BEGIN; {schema}; PRAGMA user_version = 1; COMMIT")
        elif found > version:
            raise InputError(
                f"{what} has format version {found}, and this release reads {version}. "
                "Upgrade tpsbridge."
            )
        elif found < 1:
            raise InputError(f"{what} holds files, but its database has no record. {remedy}")
        elif database.execute("PRAGMA quick_check").fetchone() != ("ok",):
            raise InputError(f"{what} has a damaged database. {remedy}")
    except BaseException as error:
        database.close()
        if not isinstance(error, sqlite3.Error):
            raise
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"{what} is in use by another process.") from None
        if error.sqlite_errorcode in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise InputError(f"{what} has a damaged database. {remedy}") from None
        raise InputError(f"{what} cannot be used: {error}.") from None
    database.row_factory = sqlite3.Row
    return database


def upgrade(database: sqlite3.Connection, upgrades: Sequence[str]) -> None:
    """The first of the `upgrades` leads from version 1 to 2. All are made, or none."""
    (found,) = database.execute("PRAGMA user_version").fetchone()
    if steps := "; ".join(upgrades[found - 1 :]):
        database.executescript(f"BEGIN; {steps}; PRAGMA user_version = {len(upgrades) + 1}; COMMIT")


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    if path.is_dir() and os.name == "nt":  # which has no way to
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":  # whose fsync stops at the drive's cache
            import fcntl

            with suppress(OSError):  # network shares lack it
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)


def move_in(finished: Path, place: Path) -> None:
    """Give a whole file or folder its lasting name."""
    sync(finished)
    for pause_s in _RENAME_PAUSES_S:
        try:
            finished.replace(place)
            break
        except PermissionError:  # on Windows, while a reader or a virus scanner has either open
            time.sleep(pause_s)
    else:
        finished.replace(place)
    sync(place.parent)


def stamp(path: Path) -> tuple[int, ...]:
    """Differs once the file has been changed, replaced or removed."""
    try:
        found = path.stat()
    except OSError:
        return ()
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def link_or_copy(source: Path, place: Path) -> None:
    """For a file that is never changed in place."""
    try:
        place.hardlink_to(source)
    except (NotImplementedError, OSError):
        shutil.copy2(source, place)
        sync(place)


def make_private(path: Path) -> None:
    """Take all rights from the group and from others, where the file system has such rights."""
    with suppress(OSError):
        path.chmod(path.stat().st_mode & 0o700)


def open_private(path: str, flags: int) -> int:
    """An `opener` for `open`, whose new files are their owner's alone."""
    return os.open(path, flags, 0o600)
