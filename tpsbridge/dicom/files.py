"""The DICOM files in a folder or a zip."""

import hashlib
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

from tpsbridge.dicom.decompression import PIECE, deflated_from, inflated
from tpsbridge.dicom.zips import BadZipError, Zip
from tpsengine.errors import InputError, TooLargeError

MOST_FILES = 20_000
MOST_BYTES = 8 * 10**9
_LONGEST_NAME = 500


@dataclass(frozen=True)
class File:
    name: str  # within the case
    size: int
    open: Callable[[], IO[bytes]]
    zipped: bool = False

    def sha256(self) -> str:
        digest = hashlib.sha256()
        with self.open() as stream:
            while piece := stream.read(PIECE):
                digest.update(piece)
        return digest.hexdigest()


@dataclass(frozen=True)
class Listing:
    dicom: list[File]
    others: int
    closed_zips: tuple[str, ...] = ()  # damaged or encrypted


@contextmanager
def case_files(
    case: str | os.PathLike[str], shown: str | None = None, most_bytes: int = MOST_BYTES
) -> Iterator[Listing]:
    """The files of a folder at any depth, of a zip, or one DICOM file, sorted by name.

    `shown` stands for the path in messages.
    """
    path = Path(case)
    shown = shown or str(path)
    try:
        with ExitStack() as opened:
            if path.is_dir():
                files = _walk(path)
            elif not path.is_file():
                raise InputError(f'The case "{shown}" does not exist. Give a folder or a zip.')
            elif _is_dicom(_head(single := on_disk(path, path.name))):
                files = iter([single])
            else:
                files = iter(_members(opened.enter_context(path.open("rb")), shown, ""))
            yield _sift(files, most_bytes, opened)
    except BadZipError as error:
        raise InputError(f'The case "{shown}" is not a folder or a whole zip ({error}).') from None
    except PermissionError as error:
        raise InputError(f'"{error.filename}" cannot be read: {error.strerror}.') from None


def no_dicom(case: str | os.PathLike[str]) -> InputError:
    return InputError(f'"{case}" holds no DICOM files.')


def on_disk(path: Path, name: str) -> File:
    """A name that the file system could not decode is made fit to print."""
    name = name.encode(errors="replace").decode()
    return File(name, path.stat().st_size, lambda: path.open("rb"))


def _walk(root: Path) -> Iterator[File]:
    def refuse(error: OSError) -> None:
        raise error

    seen = set()
    for folder, subfolders, names in os.walk(root, onerror=refuse, followlinks=True):
        if (real := Path(folder).resolve()) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        for path in (Path(folder, name) for name in names):
            if path.is_file():
                yield on_disk(path, path.relative_to(root).as_posix())


def _members(stream: IO[bytes], name: str, prefix: str) -> list[File]:
    archive, files = Zip(stream), list[File]()
    for entries, member in enumerate(archive.members()):
        _limit_count(max(len(files), entries // 10))  # folders count too, but far less
        if member.encrypted:
            raise InputError(f'The zip "{name}" is encrypted. Unpack it first.')
        if member.size or not member.name.endswith("/"):
            shown = prefix + member.name[-_LONGEST_NAME:]
            files.append(File(shown, member.size, partial(archive.open, member), zipped=True))
    return files


def _sift(files: Iterator[File], most_bytes: int, opened: ExitStack) -> Listing:
    """Zips among the files are opened, but not zips within those."""
    outer = list(islice(files, MOST_FILES + 1))
    _limit_count(len(outer))
    dicom, zips = _by_kind(outer)
    _limit_size(sum(file.size for file in zips), most_bytes)
    inner, damaged = list[File](), list[str]()
    for file in zips:
        try:
            inner += _members(_seekable(file, opened), file.name, f"{file.name}/")
        except TooLargeError:
            raise
        except (BadZipError, InputError):
            damaged.append(file.name)
        _limit_count(len(outer) + len(inner))
    dicom += _by_kind(inner)[0]
    _limit_size(size := sum(file.size for file in dicom), most_bytes)
    for file in dicom:
        size += _growth(file, most_bytes - size)
        _limit_size(size, most_bytes)
    others = len(outer) + len(inner) - len(dicom) - len(zips)
    return Listing(sorted(dicom, key=lambda file: file.name), others, tuple(damaged))


def _by_kind(files: list[File]) -> tuple[list[File], list[File]]:
    """The DICOM files, and the zips."""
    dicom, zips = [], []
    for file in files:
        if _is_dicom(head := _head(file)):
            dicom.append(file)
        elif head.startswith(b"PK\3\4"):
            zips.append(file)
    return dicom, zips


def _growth(file: File, room: int) -> int:
    """By how much a deflated file grows when it is read. Counting stops past `room`."""
    growth = 0
    with file.open() as stream, suppress(zlib.error, EOFError):  # its reader reports damage
        if (start := deflated_from(stream)) is not None:
            growth = start - file.size
            for piece in inflated(stream, start):
                if (growth := growth + len(piece)) > room:
                    break
    return max(growth, 0)


def _limit_count(count: int) -> None:
    if count > MOST_FILES:
        raise TooLargeError(f"The case has more than {MOST_FILES:,} files. Give one patient's.")


def _limit_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise TooLargeError(
            f"The case has more than {most_bytes / 1e6:,g} MB of DICOM files, when unpacked."
        )


def _seekable(file: File, opened: ExitStack) -> IO[bytes]:
    """Going back in a zip's member means unpacking it from the start, so that gets a copy."""
    stream = opened.enter_context(file.open())
    if not file.zipped:
        return stream
    copy = opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, copy)
    return copy


def _head(file: File) -> bytes:
    with file.open() as stream:
        return stream.read(132)


def _is_dicom(head: bytes) -> bool:
    """By the magic word, or with no preamble by a first element of group 2 or 8."""
    first = head.startswith((b"\2\0", b"\10\0", b"\0\10\0", b"DICM\2\0"))
    return head[128:] == b"DICM" or (len(head) == 132 and first)
