"""Uploaded cases. Each is one zip, so the names that a client gives never become paths."""

import shutil
import zipfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path

from grpc import StatusCode

from tpsbridge.dicom.files import MOST_FILES, case_files
from tpsbridge.rpc.messages import require_known
from tpsbridge.server.failures import RefusalError
from tpsbridge.server.store import Case, Store
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.errors import InputError, TooLargeError

_LONGEST_NAME = 500


def add_case(
    store: Store,
    owner: str,
    pieces: Iterable[api.UploadCaseRequest],
    most_bytes: int,
    wanted: Callable[[], bool] = lambda: True,
) -> Case:
    """`most_bytes` bounds the upload, and also its size when unzipped."""
    with store.scratch() as path:
        _receive(pieces, path, most_bytes)
        _unwrap(path)
        with case_files(path, "upload", most_bytes) as listing:
            sizes = [file.size for file in listing.dicom]
        if not sizes:
            raise InputError("The upload holds no DICOM files, and is no whole zip of them.")
        if not wanted():  # a cancelled upload can look like one that ended
            raise RefusalError(StatusCode.CANCELLED, "The upload was dropped.")
        case_id, now_ns = store.new_identity()
        case = Case(case_id, owner, now_ns, now_ns, len(sizes), sum(sizes))
        store.add(case, path)
    return case


def _receive(pieces: Iterable[api.UploadCaseRequest], path: Path, most_bytes: int) -> None:
    names: set[str] = set()
    size, announced, member = 0, 0, None
    with zipfile.ZipFile(path, "w") as archive, ExitStack() as opened:
        for piece in pieces:
            require_known(piece)
            if piece.name:
                name = piece.name.replace("\0", "?").rstrip("/\\") or "?"
                if len(name) > _LONGEST_NAME:
                    raise InputError(f"A file's name is longer than {_LONGEST_NAME} characters.")
                if name in names:
                    raise InputError(
                        f'The upload starts "{name}" twice. Name a file in its first piece only.'
                    )
                names.add(name)
                opened.close()
                member = opened.enter_context(archive.open(name, "w", force_zip64=True))
            if member is None:
                raise InputError("The first piece of an upload needs a file name.")
            size, announced = size + len(piece.data), announced or piece.total_bytes
            if len(names) > MOST_FILES or max(size, announced) > most_bytes:
                raise TooLargeError(
                    f"An upload may have {MOST_FILES:,} files and {most_bytes / 1e6:,g} MB at most."
                )
            member.write(piece.data)
    if announced and size != announced:
        raise InputError(f"The upload has {size:,} bytes, not the {announced:,} that it announced.")


def _unwrap(path: Path) -> None:
    """An upload that is one zip becomes that zip."""
    inner = path.with_suffix(".inner")
    try:
        with zipfile.ZipFile(path) as archive:
            if len(members := archive.infolist()) != 1:
                return
            with archive.open(members[0]) as source, inner.open("wb") as target:
                shutil.copyfileobj(source, target)
        if zipfile.is_zipfile(inner):
            inner.replace(path)
    finally:
        inner.unlink(missing_ok=True)
