"""From a fluence map to segments, by a sweep of the leaves from -X to +X.

The leading leaf makes each rise of a row's fluence and the trailing leaf each fall, as in Bortfeld
et al., "X-ray field compensation with multileaf collimators". That takes the fewest MU. The sweep
is then stopped at even steps.
"""

import numpy as np

from tpsengine.arrays import FloatArray


def sweep_mu(fluence: FloatArray) -> float:
    """What the slowest row needs."""
    return float(np.diff(fluence, prepend=0).clip(0).sum(axis=1).max())


def sequence(fluence: FloatArray, x_edges_mm: FloatArray, count: int) -> FloatArray:
    """(2, count, rows): both banks in each segment. Each has `sweep_mu` over `count`."""
    steps = np.diff(np.pad(fluence, ((0, 0), (1, 1))), prepend=0)
    closes, opens = np.cumsum(steps.clip(0), axis=1), np.cumsum((-steps).clip(0), axis=1)
    total, middles = sweep_mu(fluence), (opens + closes)[:, 1:-1] / 2
    # A row with time to spare waits to keep in step with its neighbour, so segments hang together.
    slowest, waits = int(closes[:, -1].argmax()), np.zeros(len(fluence))
    for row in (*range(slowest + 1, len(fluence)), *range(slowest - 1, -1, -1)):
        other = row - 1 if row > slowest else row + 1
        shared = fluence[row] * fluence[other] + 1e-12
        lag = np.average(middles[other] + waits[other] - middles[row], weights=shared)
        waits[row] = np.clip(lag, 0, max(total - closes[row, -1], 0))
    half = (x_edges_mm[1] - x_edges_mm[0]) / 2
    centres, times = (
        np.append(x_edges_mm - half, x_edges_mm[-1] + half),
        (np.arange(count) + 0.5) * total / count,
    )
    leaves = np.empty((2, count, len(fluence)))
    for row, wait in enumerate(waits):
        used = np.flatnonzero(fluence[row])
        own = (
            slice(used[0], used[-1] + 3)
            if len(used)
            else slice(len(centres) // 2, len(centres) // 2 + 1)
        )
        for bank, passing in enumerate((closes, opens)):
            leaves[bank, :, row] = np.interp(times - wait, passing[row, own], centres[own])
        before, after = times < wait, times > wait + closes[row, -1]
        leaves[1, before, row], leaves[0, after, row] = (
            leaves[0, before, row],
            leaves[1, after, row],
        )
    return np.asarray(leaves.clip(x_edges_mm[0], x_edges_mm[-1]))


def widened(
    leaves: FloatArray, outline: FloatArray, heights_mm: FloatArray, least_mm2: float
) -> FloatArray:
    """Small segments go as far towards the field's (2, rows) `outline` as the least area needs."""
    areas, whole = (leaves[1] - leaves[0]) @ heights_mm, (outline[1] - outline[0]) @ heights_mm
    shares = np.clip((least_mm2 - areas) / np.maximum(whole - areas, 1e-9), 0, 1)
    return np.asarray(leaves + shares[:, None] * (outline[:, None] - leaves))
