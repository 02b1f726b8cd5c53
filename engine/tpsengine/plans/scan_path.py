"""The order in which a beam delivers its layers and spots."""

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.parallel import each, kernel
from tpsengine.plans.ions import Beam, Layer

_REACH = 150  # places along the path within which two legs may be swapped


def in_delivery_order(beam: Beam) -> Beam:
    """Falling energies, which machines switch to fastest, and a short path through each layer."""

    def reorder(layer: Layer) -> Layer:
        order = short_path(layer.positions_mm)
        return Layer(layer.energy_mev, layer.positions_mm[order], layer.metersets[order])

    return Beam(beam.aim, tuple(each(reorder, sorted(beam.layers, key=lambda k: -k.energy_mev))))


def path_length_mm(positions_mm: FloatArray) -> float:
    return float(np.linalg.norm(np.diff(positions_mm, axis=0), axis=1).sum())


def short_path(positions_mm: FloatArray) -> IntArray:
    """Back and forth along the rows, then shortened by reversing stretches (2-opt)."""
    x, y = positions_mm.astype(np.float64).T
    row = np.unique(-y, return_inverse=True)[1]
    order = np.lexsort((np.where(row % 2, -x, x), row))
    _two_opt(np.ascontiguousarray(x), np.ascontiguousarray(y), order)
    return order


@kernel
def _two_opt(x: FloatArray, y: FloatArray, order: IntArray) -> None:
    count, improved = len(order), True
    while improved:
        improved = False
        for i in range(count - 1):
            for j in range(i + 1, min(i + _REACH, count)):
                gain = 0.0
                if i > 0:
                    gain += _leg(x, y, order[i - 1], order[i]) - _leg(x, y, order[i - 1], order[j])
                if j < count - 1:
                    gain += _leg(x, y, order[j], order[j + 1]) - _leg(x, y, order[i], order[j + 1])
                if gain > 1e-6:
                    improved = True
                    for k in range((j - i + 1) // 2):
                        order[i + k], order[j - k] = order[j - k], order[i + k]


@kernel
def _leg(x: FloatArray, y: FloatArray, a: int, b: int) -> float:
    return float(np.sqrt((x[a] - x[b]) ** 2 + (y[a] - y[b]) ** 2))
