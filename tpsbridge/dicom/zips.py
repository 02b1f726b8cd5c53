"""The members of a zip, by PKWARE's APPNOTE.

`zipfile` is not used for reading. It unpacks bzip2 and LZMA with no bound, holds the whole
directory before its members can be counted, and gives up on a zip for one mis-encoded name.
"""

import bz2
import io
import lzma
import struct
import threading
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

from tpsbridge.dicom.decompression import PIECE, Decompressor, Inflater, Pieces, as_stream, unpacked

_STORED, _DEFLATE, _BZIP2, _LZMA = 0, 8, 12, 14
_ENCRYPTED = 1  # among a member's flags
_IN_ZIP64 = 0xFFFFFFFF  # stands for a number that is in the extra field
_END = struct.Struct("<4s8xLL2x")
_END_64 = struct.Struct("<4s36xQQ4s16x")  # with the locator that follows it
_ENTRY = struct.Struct("<4s4xHH4xLLLHHH8xL")
_LOCAL = struct.Struct("<4s22xHH")
_LZMA_HEAD = struct.Struct("<4xBL")
_LARGEST_WINDOW = 2**28  # that of 7-Zip at its highest level


class BadZipError(Exception):
    """Its message is a clause, with no file name in it."""


@dataclass(frozen=True)
class Member:
    name: str
    size: int
    encrypted: bool
    method: int
    crc: int
    packed_size: int
    header_at: int


class Zip:
    """Members may be open at once, in several threads, while `stream` is open."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._lock = stream, threading.Lock()
        self._size = stream.seek(0, io.SEEK_END)

    def members(self) -> Iterator[Member]:
        """One at a time, so that a caller can stop. A folder's name ends in a slash."""
        end, size, stated_start = self._directory()
        place = end - size
        shift = place - stated_start  # a zip may have something put before it
        while place < end:
            mark, flags, method, crc, packed, plain, *lengths, header_at = _ENTRY.unpack(
                self._read(place, _ENTRY.size)
            )
            if mark != b"PK\1\2":
                raise BadZipError("its directory is damaged")
            tail = self._read(place + _ENTRY.size, lengths[0] + lengths[1])
            plain, packed, header_at = _widened([plain, packed, header_at], tail[lengths[0] :])
            name, encrypted = _name(tail[: lengths[0]]), bool(flags & _ENCRYPTED)
            yield Member(name, plain, encrypted, method, crc, packed, header_at + shift)
            place += _ENTRY.size + sum(lengths)

    def open(self, member: Member) -> IO[bytes]:
        """It never gives more than the member's stated size."""
        return as_stream(lambda: self._checked(member))

    def _directory(self) -> tuple[int, int, int]:
        """Where it ends, its size, and where it is said to start."""
        tail_at = max(self._size - _END.size - 0xFFFF, 0)
        tail = self._read(tail_at, self._size - tail_at)
        found = tail.rfind(b"PK\5\6", 0, max(len(tail) - _END.size + 4, 0))
        if found < 0:
            raise BadZipError("it has no directory")
        end = tail_at + found
        if end >= _END_64.size:
            mark, size, start, locator = _END_64.unpack(
                self._read(end - _END_64.size, _END_64.size)
            )
            if (mark, locator) == (b"PK\6\6", b"PK\6\7"):
                return end - _END_64.size, size, start
        _, size, start = _END.unpack_from(tail, found)
        return end, size, start

    def _checked(self, member: Member) -> Pieces:
        left, crc = member.size, 0
        try:
            for piece in self._content(member) if left else ():
                piece = piece[:left]
                left, crc = left - len(piece), zlib.crc32(piece, crc)
                if not left and crc != member.crc:
                    raise BadZipError("a file in it fails its checksum")
                yield piece
                if not left:
                    return
        except (zlib.error, lzma.LZMAError, OSError) as error:
            if isinstance(error, OSError) and error.errno:  # bzip2's own has none
                raise
            raise BadZipError("a file in it is damaged") from None
        if left:
            raise BadZipError("a file in it is cut short")

    def _content(self, member: Member) -> Iterator[bytes]:
        mark, *lengths = _LOCAL.unpack(self._read(member.header_at, _LOCAL.size))
        if mark != b"PK\3\4":
            raise BadZipError("a file is not where its directory says")
        start = member.header_at + _LOCAL.size + sum(lengths)
        end = start + member.packed_size
        decompressor: Decompressor
        if member.method == _STORED:
            return self._between(start, end)
        if member.method == _DEFLATE:
            decompressor = Inflater()
        elif member.method == _BZIP2:
            decompressor = bz2.BZ2Decompressor()
        elif member.method == _LZMA:
            decompressor = _lzma(self._read(start, _LZMA_HEAD.size), member.size)
            start += _LZMA_HEAD.size
        else:
            raise BadZipError(f"compression method {member.method} is not read, so unpack it first")
        return unpacked(self._between(start, end), decompressor)

    def _between(self, start: int, end: int) -> Iterator[bytes]:
        return (self._read(place, min(PIECE, end - place)) for place in range(start, end, PIECE))

    def _read(self, place: int, size: int) -> bytes:
        if 0 <= place <= self._size - size:
            with self._lock:
                self._stream.seek(place)
                if len(data := self._stream.read(size)) == size:
                    return data
        raise BadZipError("it is cut short")


def _name(raw: bytes) -> str:
    """Names only serve in messages, and writers often flag their encoding wrongly."""
    raw = raw.partition(b"\0")[0].replace(b"\\", b"/")
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp437")


def _widened(numbers: list[int], extra: bytes) -> list[int]:
    """Those that did not fit in 32 bits follow each other in the extra field with the ID 1."""
    while _IN_ZIP64 in numbers and len(extra) >= 4:
        kind, length = struct.unpack_from("<HH", extra)
        field, extra = io.BytesIO(extra[4 : 4 + length]), extra[4 + length :]
        if kind == 1:
            return [
                int.from_bytes(field.read(8), "little") if number == _IN_ZIP64 else number
                for number in numbers
            ]
    return numbers


def _lzma(head: bytes, size: int) -> Decompressor:
    """The window takes memory, and need be no larger than the file."""
    properties, window = _LZMA_HEAD.unpack(head)
    options = {"lc": properties % 9, "lp": properties // 9 % 5, "pb": properties // 45}
    window = max(min(window, size, _LARGEST_WINDOW), 4096)
    return lzma.LZMADecompressor(
        lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA1, "dict_size": window, **options}]
    )
