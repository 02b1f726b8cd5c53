"""The data folder: a database of cases and jobs, and their files. docs/service.md has the layout.

A file is whole and on the disk before the row that promises it, and outlives that row. Between the
two it has a mark in tmp/, so that a start after a crash knows what to sweep away. A file with
neither row nor mark shows that the database is not the one that belongs to the folder.
"""

import re
import secrets
import shutil
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Literal, TypeVar

from grpc import StatusCode

from tpsbridge.server.failures import RefusalError, log
from tpsbridge.storage import make_private, move_in, open_database, sync, upgrade
from tpsengine.errors import InputError

AUDIT_LOG = "audit.log"
_DATABASE, _MARK = "tpsbridge.sqlite", ".unlisted"
_FOLDERS = ("cases", "jobs", "tmp", "inbox")
_OUR_NAME = re.compile(r"[0-9a-f]{32}(\.zip)?")
_SCHEMA = """
CREATE TABLE cases (
    id TEXT PRIMARY KEY, owner TEXT, created_ns INTEGER UNIQUE, used_ns INTEGER,
    file_count INTEGER, size_bytes INTEGER);
CREATE TABLE jobs (
    id TEXT PRIMARY KEY, owner TEXT, created_ns INTEGER UNIQUE, case_id TEXT, request_id TEXT,
    request_hash TEXT, host TEXT, state TEXT, ended_ns INTEGER, error_code TEXT, error TEXT,
    error_reason TEXT, goals_met INTEGER, delivery TEXT);
CREATE UNIQUE INDEX requests ON jobs (owner, request_id) WHERE request_id != '';
CREATE INDEX states ON jobs (state)"""
_UPGRADES = (
    """
    ALTER TABLE jobs ADD label TEXT DEFAULT '';
    ALTER TABLE jobs ADD protocol TEXT DEFAULT '';
    ALTER TABLE jobs ADD structure_set TEXT DEFAULT '';
    ALTER TABLE jobs ADD started_ns INTEGER DEFAULT 0;
    ALTER TABLE jobs ADD warning_count INTEGER DEFAULT 0""",
)
FORMAT_VERSION = len(_UPGRADES) + 1
UNFINISHED = "state = 'QUEUED'"  # a running job is stored as queued, as it is after a crash
OWNED = "owner = coalesce(?, owner)"


@dataclass(frozen=True)
class Case:
    id: str
    owner: str
    created_ns: int
    used_ns: int
    file_count: int
    size_bytes: int


@dataclass(frozen=True)
class Job:
    id: str
    owner: str
    created_ns: int
    case_id: str
    request_id: str
    request_hash: str
    host: str = ""  # the AE title that its result goes back to
    state: str = "QUEUED"  # as in JobState, without its prefix
    ended_ns: int = 0
    error_code: str = ""
    error: str = ""
    error_reason: str = ""
    goals_met: bool | None = None
    delivery: str = ""  # as in Delivery, without its prefix
    label: str = ""  # this and the next two may name a patient, and are never logged
    protocol: str = ""
    structure_set: str = ""
    started_ns: int = 0
    warning_count: int = 0

    @property
    def called(self) -> str:
        """The AE title that its host called."""
        return self.request_id.partition("\\")[0] if self.host else ""

    @property
    def ended(self) -> bool:
        return self.state not in ("QUEUED", "RUNNING")


Row = TypeVar("Row", Case, Job)
_TABLES = {Case: "cases", Job: "jobs"}


class Store:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.lock = threading.RLock()  # hold it to make several steps one
        what = f'The data folder "{root}"'
        try:
            root.mkdir(0o700, parents=True, exist_ok=True)
            filled = [name for name in _FOLDERS if any((root / name).glob("[!.]*"))]
            if filled and not (root / _DATABASE).exists():
                raise InputError(
                    f'{what} has a folder "{filled[0]}" but no database. Nothing was changed. '
                    f'Restore "{_DATABASE}" from a backup, or use another folder.'
                )
            self._database = open_database(
                root / _DATABASE, _SCHEMA, FORMAT_VERSION, what, is_new=not filled
            )
            try:
                self._require_all_listed(what)
                # What is deleted must not linger in free pages, or in the journal.
                self._database.executescript(
                    "PRAGMA secure_delete = ON; PRAGMA journal_size_limit = 0"
                )
                upgrade(self._database, _UPGRADES)
                self._prepare()
            except BaseException:
                self.close()
                raise
        except (OSError, sqlite3.Error) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise InputError(f"{what} cannot be used: {cause}.") from None
        times = [case.created_ns for case in self.select(Case)]
        self._last_ns = max(times + [job.created_ns for job in self.select(Job)], default=0)

    def close(self) -> None:
        with self.lock:
            self._database.close()

    def new_identity(self) -> tuple[str, int]:
        """An ID, and a time of creation that is later than any before it."""
        with self.lock:
            self._last_ns = max(time.time_ns(), self._last_ns + 1)
            return secrets.token_hex(16), self._last_ns

    def path(self, kind: type[Row], row_id: str) -> Path:
        """A case's zip, or a job's folder. The ID must be one of ours."""
        return self.root / _TABLES[kind] / (f"{row_id}.zip" if kind is Case else row_id)

    @contextmanager
    def scratch(self) -> Iterator[Path]:
        """A name for a file or folder in the making. Whatever is left there goes."""
        path = self.root / "tmp" / secrets.token_hex(8)
        path.mkdir()
        try:
            yield path / "new"
        finally:
            _remove(path)

    def add(self, row: Row, finished: Path) -> None:
        place = self.path(type(row), row.id)
        with self.lock, self._marked(place):
            move_in(finished, place)
            self.save(row)

    def save(self, row: Row) -> None:
        marks = ", ".join("?" * len(fields(row)))
        with self.lock:
            self._database.execute(
                f"REPLACE INTO {_TABLES[type(row)]} VALUES ({marks})", astuple(row)
            )

    def select(
        self, kind: type[Row], where: str = "1", *values: object, limit: int = -1
    ) -> list[Row]:
        """Oldest first. `where` is our own SQL, with a ? for each value."""
        query = f"SELECT * FROM {_TABLES[kind]} WHERE {where} ORDER BY created_ns LIMIT ?"
        with self.lock:
            return [kind(*row) for row in self._database.execute(query, (*values, limit))]

    def newest(self, owner: str | None, before_ns: int, limit: int) -> list[Job]:
        """Newest first. With no owner, everybody's."""
        query = f"SELECT * FROM jobs WHERE {OWNED} AND created_ns < ? ORDER BY created_ns DESC"
        with self.lock:
            rows = self._database.execute(f"{query} LIMIT ?", (owner, before_ns, limit))
            return [Job(*row) for row in rows]

    def tally(self, column: Literal["state", "delivery"]) -> dict[str, int]:
        """How many jobs have each value."""
        with self.lock:
            return dict(self._database.execute(f"SELECT {column}, count(*) FROM jobs GROUP BY 1"))

    def copy_database(self, folder: Path) -> None:
        with self.lock, closing(sqlite3.connect(folder / _DATABASE)) as copy:
            self._database.backup(copy)

    def compact(self) -> None:
        """Also drops what release 0.1 left in free pages."""
        with self.lock:
            self._database.execute("VACUUM")

    def get(self, kind: type[Row], owner: str | None, row_id: str) -> Row:
        """Another client's ID gets the same answer as one that does not exist. None is anybody."""
        for row in self.select(kind, f"id = ? AND {OWNED}", row_id, owner):
            return row
        raise RefusalError(
            StatusCode.NOT_FOUND, f'There is no {kind.__name__.lower()} "{row_id[:64]}".'
        )

    def delete(self, row: Row) -> None:
        with self.lock, self._marked(self.path(type(row), row.id)):
            self._database.execute(f"DELETE FROM {_TABLES[type(row)]} WHERE id = ?", (row.id,))

    def sweep(self) -> None:
        """Remove what a crash left without its row, or Windows would not delete while open."""
        with self.lock:
            for mark in (self.root / "tmp").glob(f"*{_MARK}"):
                self._settle(mark)

    def _mark(self, place: Path) -> Path:
        return self.root / "tmp" / f"{place.name}{_MARK}"

    @contextmanager
    def _marked(self, place: Path) -> Iterator[None]:
        """Add or delete a row within this. Its file then stays only if the row does."""
        mark = self._mark(place)
        with suppress(OSError):  # deleting must work on a full disk
            mark.touch(0o600)
            sync(mark.parent)
        try:
            yield
        finally:
            self._settle(mark)

    def _settle(self, mark: Path) -> None:
        row_id = mark.name.partition(".")[0]
        cases, jobs = self.select(Case, "id = ?", row_id), self.select(Job, "id = ?", row_id)
        if not (cases or jobs):
            for place in (self.path(Case, row_id), self.path(Job, row_id)):
                if place.exists():
                    _remove(place)
                    sync(place.parent)
                if place.exists():
                    return
        _remove(mark)

    def _require_all_listed(self, what: str) -> None:
        listed = {self.path(Case, case.id) for case in self.select(Case)}
        listed |= {self.path(Job, job.id) for job in self.select(Job)}
        unlisted = sorted(
            f"{name}/{path.name}"
            for name in _TABLES.values()
            for path in (self.root / name).glob("*")
            if _OUR_NAME.fullmatch(path.name) and not (path in listed or self._mark(path).exists())
        )
        if unlisted:
            raise InputError(
                f"{what} has {len(unlisted)} case(s) or job(s) that its database does not list, so "
                f'the database is older than the folder. Nothing was changed. Restore "{_DATABASE}"'
                f" as it last was, or move these out of the folder: {', '.join(unlisted)}."
            )
        if lost := sum(not path.exists() for path in listed):
            log.warning(
                "%s lacks the files of %d case(s) or job(s) that its database lists.", what, lost
            )

    def _prepare(self) -> None:
        for name in _TABLES.values():
            (self.root / name).mkdir(0o700, exist_ok=True)
        (self.root / "tmp").mkdir(0o700, exist_ok=True)
        for name in (*_FOLDERS, _DATABASE, f"{_DATABASE}-journal", AUDIT_LOG):
            make_private(self.root / name)
        self.sweep()
        for path in (self.root / "tmp").iterdir():
            if path.suffix != _MARK:
                _remove(path)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()
