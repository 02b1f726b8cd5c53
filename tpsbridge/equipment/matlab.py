"""Sizing up a MAT-file (level 5) before SciPy loads it.

SciPy unpacks whatever is compressed, and takes the memory for any array that a header states.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

from tpsbridge.text.sources import Source
from tpsengine.errors import TooLargeError

_MOST_BYTES, _MOST_NUMBERS, _MOST_ARRAYS, _DEEPEST = 100 * 10**6, 10**7, 200_000, 20
_HEADER_BYTES, _LEVEL_5 = 128, 0x0100
_MATRIX, _COMPRESSED = 14, 15  # types of element
_CONTAINERS = (1, 2, 3)  # classes of array: cell, struct and object
_SPARSE, _OPAQUE = 5, 17  # whose dimensions are no measure of their size, or are absent


def check_size(source: Source) -> None:
    """Damage raises `ValueError`, `struct.error` or `zlib.error`."""
    order = "<" if source.data[126:128] == b"IM" else ">"
    if struct.unpack_from(f"{order}H", source.data, 124)[0] & 0xFF00 == _LEVEL_5:
        _Tally(source.name, order).add_variables(memoryview(source.data)[_HEADER_BYTES:])


@dataclass
class _Tally:
    name: str
    order: str
    size_bytes: int = 0
    numbers: int = 0
    arrays: int = 0

    def add_variables(self, data: memoryview) -> None:
        for kind, content in self._elements(data):
            if kind == _COMPRESSED:
                plain = zlib.decompressobj().decompress(content, _MOST_BYTES + 1 - self.size_bytes)
                self.size_bytes += len(plain)
                self._check()
                self._add_arrays(self._elements(memoryview(plain)), 0)
            elif kind == _MATRIX:
                self._add_array(content, 0)

    def _add_arrays(self, elements: Iterator[tuple[int, memoryview]], depth: int) -> None:
        for kind, content in elements:
            if kind == _MATRIX and content:
                self._add_array(content, depth)

    def _add_array(self, data: memoryview, depth: int) -> None:
        if depth > _DEEPEST:
            raise TooLargeError(f"{self.name} nests its values too deeply.")
        parts = self._elements(data)
        array_class = struct.unpack_from(f"{self.order}L", next(parts)[1])[0] & 0xFF
        if array_class != _OPAQUE:
            sides = next(parts)[1][:128]
            count = math.prod(struct.unpack(f"{self.order}{len(sides) // 4}L", sides))
            if array_class in _CONTAINERS:
                self.arrays += count
            elif array_class != _SPARSE:
                self.numbers += count
        self.arrays += 1
        self._check()
        self._add_arrays(parts, depth + 1)

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        """Each one's type and content."""
        place = 0
        while place + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self.order}LL", data, place)
            if not kind:
                return
            if kind >> 16:  # a small one, whose content lies in its tag
                yield kind & 0xFFFF, data[place + 4 : place + 4 + (kind >> 16)]
                place += 8
            elif place + 8 + size > len(data):
                raise ValueError("cut short")
            else:
                yield kind, data[place + 8 : place + 8 + size]
                place += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _check(self) -> None:
        if (
            self.size_bytes > _MOST_BYTES
            or self.numbers > _MOST_NUMBERS
            or self.arrays > _MOST_ARRAYS
        ):
            raise TooLargeError(
                f"{self.name} unpacks to more than {_MOST_BYTES // 10**6} MB, {_MOST_NUMBERS:,} "
                f"numbers or {_MOST_ARRAYS:,} arrays. Save the machine alone, on coarser tables."
            )
