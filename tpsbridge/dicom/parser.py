"""Parsing a DICOM file within limits, which act before the memory is taken.

A file of a few kB can unpack to gigabytes, and pydicom reads whatever length an element states.
"""

import io
from dataclasses import dataclass
from typing import IO, BinaryIO, cast

from pydicom import filereader
from pydicom.dataset import Dataset, FileDataset, FileMetaDataset

from tpsbridge.dicom.decompression import as_stream, deflated_from, inflated
from tpsengine.errors import TooLargeError
from tpsengine.memory import require_memory

MOST_HEADER_BYTES = 300 * 10**6
MOST_ITEMS = 1_000_000
MOST_PIXELS = 10**10
_LOOSE_READS, _READS_AN_ITEM = 200_000, 100  # an element takes two or three
_LARGE_BYTES = 50 * 10**6
_ITEM_TAGS = (b"\xfe\xff\x00\xe0", b"\xff\xfe\xe0\x00")
_PIXEL_TAGS = (0x7FE00008, 0x7FE00009, 0x7FE00010)


@dataclass
class Allowance:
    """What is left for headers, which is all but the pixels. The files of a case share one."""

    size_bytes: int = MOST_HEADER_BYTES
    items: int = MOST_ITEMS


class _Metered:
    """As much of a stream as pydicom uses."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.seek, self.tell = stream, stream.seek, stream.tell
        self.refusal: TooLargeError | None = None  # kept, since pydicom turns it into others

    def read(self, size: int = -1) -> bytes:
        if size < 0:  # pydicom would inflate the rest at once
            raise EOFError
        try:
            return self._granted(size)
        except TooLargeError as error:
            self.refusal = error
            raise

    def _granted(self, size: int) -> bytes:
        raise NotImplementedError

    def _holds(self, size: int) -> bool:
        """Whether so much follows. If not, a huge length is only damage."""
        here = self.tell()
        self.seek(here + max(size, 1) - 1)
        found = self._stream.read(1)
        self.seek(here)
        return bool(found)


class _Header(_Metered):
    def __init__(self, stream: IO[bytes], allowance: Allowance) -> None:
        super().__init__(stream)
        self._allowance, self._reads_left = allowance, _LOOSE_READS

    def _granted(self, size: int) -> bytes:
        left = self._allowance
        if size > left.size_bytes:
            if not self._holds(left.size_bytes + 1):
                raise ValueError("cut short")
            raise _too_much(f"{MOST_HEADER_BYTES // 10**6} MB")
        data = self._stream.read(size)
        items = data.count(_ITEM_TAGS[0]) + data.count(_ITEM_TAGS[1])
        left.size_bytes -= len(data)
        left.items -= items
        self._reads_left += _READS_AN_ITEM * items - 1
        if left.items < 0:
            raise _too_much(f"{MOST_ITEMS:,} sequence items")
        if self._reads_left < 0:  # as in a long run of zeros
            raise ValueError("more elements than any file has")
        return data


class _Whole(_Metered):
    def __init__(self, stream: IO[bytes], most_bytes: int) -> None:
        super().__init__(stream)
        self._end = most_bytes

    def _granted(self, size: int) -> bytes:
        if size > (left := self._end - self.tell()):
            if not self._holds(left + 1):
                raise ValueError("cut short")
            raise TooLargeError(
                "A DICOM file has far more pixels than its Rows and Columns say. Export it again."
            )
        if size > _LARGE_BYTES:
            require_memory(2 * size, "A DICOM file's pixels", "Export it on a coarser grid.")
        return self._stream.read(size)


def _too_much(amount: str) -> TooLargeError:
    return TooLargeError(
        f"The DICOM data has more than {amount} besides its pixels, when unpacked. "
        "Export only what is needed."
    )


def parse(
    stream: IO[bytes], *, pixels: bool, allowance: Allowance | None, most_pixels: int
) -> Dataset:
    """With no `pixels`, a plain file's stream is left where they start."""
    start = deflated_from(stream)
    stream.seek(0)
    # Some writers leave out the preamble, but not the magic word.
    meta_at = 4 if stream.read(4) == b"DICM" else 0
    stream.seek(meta_at)
    meta = None
    if start is not None:
        meta = filereader.dcmread(io.BytesIO(stream.read(start - meta_at)), force=True).file_meta
        packed = stream
        stream = as_stream(lambda: inflated(packed, start))
    elif meta_at:
        stream = cast(IO[bytes], _Shifted(stream, meta_at))
    header = _parsed(_Header(stream, allowance or Allowance()), meta, pixels=False)
    if not pixels:
        return header
    most_bytes = stream.tell() + _most_pixel_bytes(header, most_pixels)
    stream.seek(0)
    return _parsed(_Whole(stream, most_bytes), meta, pixels=True)


class _Shifted:
    """A stream without its first bytes."""

    def __init__(self, stream: IO[bytes], skipped: int) -> None:
        self._stream, self._skipped, self.read = stream, skipped, stream.read

    def tell(self) -> int:
        return self._stream.tell() - self._skipped

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._stream.seek(offset + self._skipped if whence == io.SEEK_SET else offset, whence)
        return self.tell()


class _AfterPixels:
    """Tells pydicom when to stop. Only padding and private data can follow the pixels."""

    def __init__(self) -> None:
        self._passed = False

    def __call__(self, tag: int, vr: str | None, length: int) -> bool:
        passed, self._passed = self._passed, self._passed or tag in _PIXEL_TAGS
        return passed


def _parsed(stream: _Metered, meta: FileMetaDataset | None, *, pixels: bool) -> Dataset:
    """`meta` is given if the stream is the bare data set of a deflated file."""
    file = cast(BinaryIO, stream)
    stop = _AfterPixels() if pixels else lambda tag, *_: tag in _PIXEL_TAGS
    try:
        if meta is None:
            dataset = filereader.read_partial(file, stop, force=True)
        else:
            bare = filereader.read_dataset(file, False, True, stop_when=stop)
            dataset = FileDataset(file, bare, None, meta, False, True)
            dataset.set_original_encoding(False, True, bare.original_character_set)
    finally:
        if stream.refusal:
            raise stream.refusal from None
    dataset.buffer = None  # or it would keep the stream alive, and could not be copied
    return dataset


def _most_pixel_bytes(header: Dataset, most_pixels: int) -> int:
    """With room for a codec that makes noise larger, and for its tables."""
    rows, columns, frames, samples, bits = (
        max(int(header.get(keyword) or 1), 1)
        for keyword in ("Rows", "Columns", "NumberOfFrames", "SamplesPerPixel", "BitsAllocated")
    )
    if rows * columns * frames > most_pixels:
        raise TooLargeError(f"A DICOM image has more than {most_pixels:,} voxels.")
    return 2 * rows * columns * frames * min(samples * bits, 64) // 8 + _LARGE_BYTES
