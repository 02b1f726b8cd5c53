"""Functions of packs, to a few parts in a million."""

from collections.abc import Sequence

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.packs.basics import Pack, bits_of, from_bits, gather_two, real
from tpsengine.packs.lowering import WIDTH
from tpsengine.parallel import inlined

_LN_2 = float(np.log(2))
_ROOT_HALF_BITS = int(np.float32(0.5**0.5).view(np.int32))


def padded(rows: Sequence[FloatArray], filler: float = 0.0) -> FloatArray:
    """As one table in single precision, whose rows are whole packs."""
    count = len(rows[0])
    found = np.empty((len(rows), count + -count % WIDTH), np.float32)
    for row, values in zip(found, rows, strict=True):
        row[:count], row[count:] = values, filler
    return found


@inlined
def bilinear(values: FloatArray, at: Pack, row: int, fx: Pack, fy: Pack) -> Pack:
    """Between the elements at `at`, their followers, and the same a `row` further on."""
    (a, b), (c, d) = gather_two(values, at), gather_two(values, at + row)
    upper = a + fx * (b - a)
    return upper + fy * (c + fx * (d - c) - upper)


@inlined
def log(x: Pack) -> Pack:
    """Of numbers from 1e-37 up. Each is 2^n m with m near 1, and ln m = 2 artanh((m-1) / (m+1))."""
    exponent = ((bits_of(x) + (0x3F800000 - _ROOT_HALF_BITS)) >> 23) - 127
    m = from_bits(bits_of(x) - (exponent << 23))
    t = (m - 1) / (m + 1)
    return _LN_2 * real(exponent) + t * (2 + t * t * (2 / 3 + t * t * (2 / 5 + t * t * (2 / 7))))
