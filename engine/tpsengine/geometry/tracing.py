"""From an image to the loops round its bright parts, by marching squares."""

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.parallel import kernel


def trace_loops(shares: FloatArray, *, whole_pixels: bool) -> list[FloatArray]:
    """(n, 2) loops of column and row round the pixels of at least 0.5. A hole has its own loop.

    They follow the pixels' edges, or else the level 0.5 between their centres.
    """
    rows, columns = (np.flatnonzero((shares >= 0.5).any(axis=axis)) for axis in (1, 0))
    if not len(rows):
        return []
    top, left = max(rows[0] - 1, 0), max(columns[0] - 1, 0)
    part = np.pad(shares[top : rows[-1] + 2, left : columns[-1] + 2].astype(np.float32), 1)
    inside = part >= 0.5
    count = np.count_nonzero(np.diff(inside, axis=0)) + np.count_nonzero(np.diff(inside, axis=1))
    points, ends = _walk(part, int(count), whole_pixels)
    return np.split(points + np.array([left - 1, top - 1]), ends[:-1])


@kernel
def _walk(shares: FloatArray, count: int, whole_pixels: bool) -> tuple[FloatArray, IntArray]:
    """Follow the cracks between pixels. (i, j) is inside, and its neighbour by (a, b) outside."""
    points, ends = np.empty((count, 2)), np.empty(count, np.int64)
    seen = np.zeros(shares.shape, np.bool_)  # the crack above each pixel
    used = loops = 0
    for row in range(1, shares.shape[0] - 1):
        for column in range(1, shares.shape[1] - 1):
            if shares[row, column] < 0.5 or shares[row - 1, column] >= 0.5 or seen[row, column]:
                continue
            i, j, a, b = column, row, 0, -1
            while not (b == -1 and seen[j, i]):
                seen[j, i] |= b == -1
                di, dj = -b, a  # onwards
                ahead, beside = shares[j + dj, i + di] >= 0.5, shares[j + dj + b, i + di + a] >= 0.5
                if not whole_pixels:
                    out = (shares[j, i] - 0.5) / (shares[j, i] - shares[j + b, i + a])
                    points[used, 0], points[used, 1] = i + out * a, j + out * b
                    used += 1
                elif beside or not ahead:
                    points[used, 0], points[used, 1] = i + (a + di) / 2, j + (b + dj) / 2
                    used += 1
                if not ahead:
                    a, b = di, dj
                elif beside:
                    i, j, a, b = i + di + a, j + dj + b, -di, -dj
                else:
                    i, j = i + di, j + dj
            ends[loops] = used
            loops += 1
    return points[:used], ends[:loops]
