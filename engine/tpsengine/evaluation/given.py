"""Dose that a patient has had already."""

from dataclasses import dataclass

import numpy as np

from tpsengine.geometry.grid import Volume
from tpsengine.geometry.interpolation import resampled


@dataclass(frozen=True, eq=False)
class GivenDose:
    volume: Volume  # on the grid of the sum, and NaN where it is not known

    def plus(self, dose: Volume) -> Volume:
        """Where only one of the two is known, the other counts as 0."""
        grid, given = self.volume.grid, self.volume.values
        own = dose.values if dose.grid == grid else resampled(dose, grid, np.nan)
        total = np.nan_to_num(own) + np.nan_to_num(given)
        total[np.isnan(own) & np.isnan(given)] = np.nan
        return Volume(grid, total)
