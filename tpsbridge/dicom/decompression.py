"""Compressed bytes as a stream, which unpacks no more than is read from it."""

import io
import zlib
from collections.abc import Callable, Generator, Iterable
from typing import IO, Any, Protocol

PIECE = 2**16
Pieces = Generator[bytes, None, None]
_DEFLATED_SYNTAX = b"1.2.840.10008.1.2.1.99"
_LONG_VRS = (b"OB", b"OW", b"SQ", b"UC", b"UN", b"UR", b"UT")
_MOST_META_ELEMENTS = 100


class Decompressor(Protocol):
    """As those of `bz2` and `lzma`, which keep the input that they have not used."""

    @property
    def eof(self) -> bool: ...

    def decompress(self, data: bytes, max_length: int) -> bytes: ...


class Inflater:
    """zlib's decompressor, as a `Decompressor`. By default the data has no zlib header."""

    def __init__(self, window_bits: int = -zlib.MAX_WBITS) -> None:
        self._zlib = zlib.decompressobj(window_bits)

    @property
    def eof(self) -> bool:
        return self._zlib.eof

    def decompress(self, data: bytes, max_length: int) -> bytes:
        return self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)


def unpacked(packed: Iterable[bytes], decompressor: Decompressor) -> Pieces:
    """Pieces of `PIECE` bytes at most, however well the data was compressed."""
    for data in packed:
        while piece := decompressor.decompress(data, PIECE):
            yield piece
            if decompressor.eof:
                return
            data = b""
        if decompressor.eof:
            return


def as_stream(pieces: Callable[[], Pieces]) -> IO[bytes]:
    """Seeking back past its buffer calls `pieces` again."""
    return io.BufferedReader(_Replayed(pieces), PIECE)


class _Replayed(io.RawIOBase):
    def __init__(self, pieces: Callable[[], Pieces]) -> None:
        self._start = pieces
        self._pieces, self._position, self._rest = pieces(), 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        piece = self._take(len(buffer))
        buffer[: len(piece)] = piece
        return len(piece)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            while self._take(PIECE):
                pass
        target = offset if whence == io.SEEK_SET else self._position + offset
        if target < self._position:
            self._pieces, self._position, self._rest = self._start(), 0, b""
        while self._position < target and self._take(target - self._position):
            pass
        return self._position

    def _take(self, most: int) -> bytes:
        rest = self._rest or next(self._pieces, b"")
        piece, self._rest = rest[:most], rest[most:]
        self._position += len(piece)
        return piece


def deflated_from(stream: IO[bytes]) -> int | None:
    """Where a DICOM file's data set starts, if it is deflated (PS3.5 A.5)."""
    stream.seek(0)
    head = stream.read(132)
    place = 132 if head[128:] == b"DICM" else 4 if head.startswith(b"DICM") else 0
    is_deflated = False
    for _ in range(_MOST_META_ELEMENTS):
        stream.seek(place)
        if not (element := stream.read(12)).startswith(b"\2\0"):
            break
        if element[4:6] in _LONG_VRS:
            start, length = place + 12, int.from_bytes(element[8:], "little")
        elif element[4:6].isalpha():
            start, length = place + 8, int.from_bytes(element[6:8], "little")
        else:  # implicit VR, against the standard
            start, length = place + 8, int.from_bytes(element[4:8], "little")
        if length > PIECE:
            break
        if element[2:4] == b"\x10\0":
            stream.seek(start)
            is_deflated = stream.read(length).rstrip(b"\0 ") == _DEFLATED_SYNTAX
        place = start + length
    return place if is_deflated else None


def inflated(stream: IO[bytes], start: int) -> Pieces:
    """The data set of a deflated DICOM file."""
    stream.seek(start)
    inflater = Inflater()
    yield from unpacked(iter(lambda: stream.read(PIECE), b""), inflater)
    if not inflater.eof:
        raise EOFError("its data is cut short")
