"""The DICOM files in a folder or a zip."""

import lzma
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import IO

from tpsengine.errors import InputError, TooLargeError

MOST_FILES = 20_000
MOST_BYTES = 8 * 10**9
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError)


@dataclass(frozen=True)
class File:
    name: str  # within the case
    size: int
    open: Callable[[], IO[bytes]]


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
                files = _members(opened.enter_context(zipfile.ZipFile(path)), shown, "")
            yield _sift(files, most_bytes, opened)
    except _BAD_ZIP as error:
        raise InputError(f'The case "{shown}" is not a folder or a whole zip ({error}).') from None
    except PermissionError as error:
        raise InputError(f'"{error.filename}" cannot be read: {error.strerror}.') from None


def no_dicom(case: str | os.PathLike[str]) -> InputError:
    return InputError(f'"{case}" holds no DICOM files.')


def on_disk(path: Path, name: str) -> File:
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


def _members(archive: zipfile.ZipFile, name: str, prefix: str) -> Iterator[File]:
    members = [member for member in archive.infolist() if not member.is_dir()]
    if any(member.flag_bits & 1 for member in members):
        raise InputError(f'The zip "{name}" is encrypted. Unpack it first.')
    return (File(prefix + m.filename, m.file_size, partial(archive.open, m)) for m in members)


def _sift(files: Iterator[File], most_bytes: int, opened: ExitStack) -> Listing:
    """Zips among the files are opened, but not zips within those."""
    dicom: list[File] = []
    damaged: list[str] = []
    count = others = zipped = 0
    waiting = [(files, True)]
    while waiting:
        found, may_open = waiting.pop()
        listed = list(islice(found, MOST_FILES + 1))
        if (count := count + len(listed)) > MOST_FILES:
            raise TooLargeError(f"The case has more than {MOST_FILES:,} files. Give one patient's.")
        for file in listed:
            if _is_dicom(head := _head(file)):
                dicom.append(file)
            elif may_open and head.startswith(b"PK\3\4"):
                _limit_size(zipped := zipped + file.size, most_bytes)
                try:
                    archive = opened.enter_context(zipfile.ZipFile(_seekable(file, opened)))
                    waiting.append((_members(archive, file.name, f"{file.name}/"), False))
                except (*_BAD_ZIP, InputError):
                    damaged.append(file.name)
            else:
                others += 1
    _limit_size(sum(file.size for file in dicom), most_bytes)
    return Listing(sorted(dicom, key=lambda file: file.name), others, tuple(damaged))


def _limit_size(size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise TooLargeError(f"The case has more than {most_bytes / 1e6:,g} MB of DICOM files.")


def _seekable(file: File, opened: ExitStack) -> IO[bytes]:
    """Going back in a zip's member means unpacking it from the start, so that gets a copy."""
    stream = opened.enter_context(file.open())
    if not isinstance(stream, zipfile.ZipExtFile):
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
