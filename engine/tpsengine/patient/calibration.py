"""From CT numbers to matter."""

from dataclasses import dataclass

from tpsengine.arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Calibration:
    """Stopping power relative to water against HU: straight between points, flat beyond."""

    hu: FloatArray
    stopping_power: FloatArray
    for_photons: bool = False  # then it has electron density, and so has all that is made from it
