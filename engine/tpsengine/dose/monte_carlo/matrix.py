"""An influence matrix from simulating each spot."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.dose.monte_carlo.chance import stream
from tpsengine.dose.monte_carlo.spots import Spots
from tpsengine.memory import require_memory
from tpsengine.parallel import each, pieces, thread_count
from tpsengine.progress import Progress

_FAINT = 2e-3  # of a spot's maximum dose
_BLOCKS = 32


class Matrix:
    """The dose of 1 MU in each spot, in the voxels that are `kept`."""

    def __init__(
        self,
        spots: Spots,
        voxels: IntArray,
        kept: BoolArray,
        protons: int,
        gy_scale: float,
        keys: Sequence[int],
        progress: Progress,
    ) -> None:
        """`voxels` are the patient's, `protons` is for each spot, and `keys` seed them."""
        from scipy.sparse import csr_array

        rows, count = np.flatnonzero(kept).astype(np.int32), len(spots.protons_per_mu)
        places, self.reached = voxels[rows], np.zeros(len(voxels), bool)

        def column(spot: int) -> tuple[IntArray, FloatArray]:
            counts = np.where(np.arange(count) == spot, protons, 0)
            tally = spots.shoot(counts, stream(*keys, spot))[0][:, 0]
            faint, found = _FAINT * tally.max(), tally[places]
            hit = np.flatnonzero(found)
            # Few faint entries are kept, and raised so that the halo keeps its dose on average.
            hit = hit[found[hit] >= faint * np.random.default_rng([*keys, spot]).random(len(hit))]
            scale = gy_scale * spots.gy_per_mev * spots.protons_per_mu[spot] / protons
            return rows[hit], np.maximum(found[hit], faint) * np.float32(scale)

        trial = each(column, range(0, count, count // 16 + 1))
        require_memory(
            10 * count * np.mean([len(own) for own, _ in trial]),
            f"A Monte Carlo matrix of {count:,} spots",
            "Raise grid_mm or the spot spacings, or use the method beamlet-free.",
        )
        self._blocks: list[tuple[slice, Any]] = []
        for block in pieces(count, -(-count // _BLOCKS)):
            columns, numbers = [], range(count)[block]
            for wave in pieces(len(numbers), 8 * thread_count()):
                progress("Simulating spots", numbers[wave.start] / count)
                columns += each(column, numbers[wave])
            indices, values = map(np.concatenate, zip(*columns, strict=True))
            starts = np.cumsum([0, *(len(own) for own, _ in columns)], dtype=np.int32)
            self._blocks.append(
                (block, csr_array((values, indices, starts), (len(columns), len(kept))))
            )
            self.reached[indices] = True

    def on_rows(self, rows: IntArray) -> "Rows":
        return Rows(self._blocks, rows)


class Rows:
    """A dose operator."""

    def __init__(self, blocks: Sequence[tuple[slice, Any]], rows: IntArray) -> None:
        self._blocks, self._rows = blocks, rows

    def forward(self, metersets: FloatArray) -> FloatArray:
        weights = metersets.astype(np.float32)
        parts = each(lambda block: (block[1].T @ weights[block[0]])[self._rows], self._blocks)
        return np.asarray(np.sum(parts, axis=0))

    def adjoint(self, slopes: FloatArray) -> FloatArray:
        every = np.zeros(self._blocks[0][1].shape[1], np.float32)
        every[self._rows] = slopes
        return np.concatenate(each(lambda block: block[1] @ every, self._blocks), dtype=np.float64)
