"""The spots that a beam may use, before they have weights."""

from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import Beam, Layer


@dataclass(frozen=True, eq=False)
class Candidates:
    """The spots that one beam may use. Its weights follow the order of `np.nonzero(used)`."""

    aim: Aim
    energies_mev: FloatArray  # falling
    x_mm: FloatArray
    y_mm: FloatArray
    used: BoolArray  # (energies, y, x)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.used))

    @property
    def corners_mm(self) -> FloatArray:
        return np.array([[self.x_mm[0], self.y_mm[0]], [self.x_mm[-1], self.y_mm[-1]]])

    def beam(self, metersets: FloatArray) -> Beam:
        """The beam that delivers these weights, without the spots and layers at 0."""
        layer, row, column = np.nonzero(self.used)
        positions = np.column_stack([self.x_mm[column], self.y_mm[row]])
        layers = []
        for index, energy in enumerate(self.energies_mev):
            spots = (layer == index) & (metersets > 0)
            if spots.any():
                layers.append(Layer(float(energy), positions[spots], metersets[spots]))
        return Beam(self.aim, tuple(layers))
