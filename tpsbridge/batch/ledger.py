"""What a batch's folder holds, so that a second run does only what is missing or changed."""

import hashlib
import json
import logging
import shutil
from itertools import count
from pathlib import Path

from tpsbridge.batch.tasks import Files, Task
from tpsbridge.dicom.files import case_files
from tpsbridge.result.folder import STAGING, SUMMARY, is_empty
from tpsbridge.result.model import Result
from tpsbridge.storage import move_in, open_database
from tpsbridge.text.sources import Source
from tpsengine.errors import InputError

FORMAT_VERSION = 1
_DATABASE, _OUTDATED = ".batch.sqlite", "outdated"
_SCHEMA = "CREATE TABLE results (folder TEXT PRIMARY KEY, inputs TEXT, files TEXT)"


def fingerprint(task: Task) -> str:
    """Of all that decides the plan, by content. Moving or renaming files does not change it."""
    equipment = [
        _digest(c.data) if isinstance(c, Source) else c for c in (task.machine, task.calibration)
    ]
    keys = task.keys | dict(zip(("machine", "ct_calibration"), equipment, strict=True))
    cases = [one and _case_digests(one) for one in (task.case, task.register)]
    files = [one and _digest(one.data) for one in (task.registration, task.plan)]
    inputs = [cases, files, vars(task.selection), keys, task.version]
    return _digest(json.dumps(inputs, sort_keys=True).encode())


def _case_digests(case: Path) -> list[str]:
    with case_files(case) as listing:
        return sorted(file.sha256() for file in listing.dicom)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _digests(files: Files) -> str:
    return json.dumps({name: _digest(data) for name, data in sorted(files.items())})


class Ledger:
    def __init__(self, out: Path) -> None:
        self._out = out
        try:
            if not is_empty(out) and not (out / _DATABASE).exists():
                raise InputError(
                    f'The output folder "{out}" holds files, but no batch. Give a new or empty one.'
                )
            out.mkdir(parents=True, exist_ok=True)
            is_new = not any(out.glob(f"*/{SUMMARY}")) and not (out / _OUTDATED).exists()
        except OSError as error:
            raise InputError(
                f'The output folder "{out}" cannot be used: {error.strerror}.'
            ) from None
        self._database = open_database(
            out / _DATABASE, _SCHEMA, FORMAT_VERSION, f'The batch in "{out}"', is_new=is_new
        )
        for half_written in out.glob(f"{STAGING}*"):
            shutil.rmtree(half_written, ignore_errors=True)

    def close(self) -> None:
        self._database.close()

    def current(self, folder: str, inputs: str) -> Result | None:
        """The result, if it is of these inputs and still whole."""
        query = "SELECT files FROM results WHERE folder = ? AND inputs = ?"
        if not (row := self._database.execute(query, (folder, inputs)).fetchone()):
            return None
        # A passing fault, such as a share that was not mounted, may have moved it aside.
        for place in (self._out / folder, *(self._out / _OUTDATED).glob(f"{folder}-*")):
            try:
                files = {name: (place / name).read_bytes() for name in json.loads(row[0])}
            except OSError:
                continue
            if _digests(files) == row[0]:
                if place != self._out / folder:
                    self.retire(folder)
                    move_in(place, self._out / folder)
                return Result(files)
        return None

    def record(self, folder: str, inputs: str, result: Result) -> None:
        """The row comes first: without its files it only means that the patient is still to do."""
        self._database.execute(
            "REPLACE INTO results VALUES (?, ?, ?)", (folder, inputs, _digests(result.files))
        )
        result.write(self._out / folder)

    def retire(self, folder: str) -> None:
        """Move a result of other inputs aside, so that it is neither lost nor taken for current."""
        if (self._out / folder).exists():
            (self._out / _OUTDATED).mkdir(exist_ok=True)
            places = (self._out / _OUTDATED / f"{folder}-{n}" for n in count(1))
            aside = next(place for place in places if not place.exists())
            move_in(self._out / folder, aside)
            query = "SELECT 1 FROM results WHERE folder = ?"
            if not self._database.execute(query, (folder,)).fetchone():
                logging.getLogger("tpsbridge").warning(
                    'The database "%s" is older than a result beside it, and cannot tell what '
                    'that was made from. The result is kept in "%s", and is planned again.',
                    self._out / _DATABASE,
                    self._out / _OUTDATED,
                )
