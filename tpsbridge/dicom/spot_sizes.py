"""The spot sizes of a scanned beam: those that we write, and whether a plan's are the machine's."""

import math
from collections.abc import Iterator

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.values import has, numbers, text
from tpsengine.dose.pencil_beam.profile import spot_profile
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import pencil_at
from tpsengine.notes import Caution
from tpsengine.plans.aim import ShifterSetting

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_TOLERANCE = 0.2


def spot_size_mm(
    machine: Machine, energy_mev: float, shifter: ShifterSetting | None
) -> list[float]:
    """The FWHM in air at the isocentre, along X and Y."""
    profile = spot_profile(pencil_at(machine, energy_mev), shifter)
    mean, oblong = profile.air_mm2[0, 0], profile.oblong_mm2[0]
    return [_FWHM_PER_SIGMA * math.sqrt(mean + sign * oblong) for sign in (1, -1)]


def about_spot_size(
    state: Dataset, machine: Machine, energy_mev: float, shifter: ShifterSetting | None
) -> Iterator[str]:
    """Writers differ in whether the size includes the range shifter."""
    tune, ours = text(state, "ScanSpotTuneID"), machine.devices.tune_id
    size = numbers(state, "ScanningSpotSize", "A layer") if has(state, "ScanningSpotSize") else ()
    if np.any(size):
        ratios = (
            np.mean(size) / np.mean(spot_size_mm(machine, energy_mev, s)) for s in (shifter, None)
        )
        if all(abs(ratio - 1) > _TOLERANCE for ratio in ratios):
            yield Caution(
                f'The spots of tune "{tune}" differ in size from those of machine "{machine.name}" '
                f"by more than {_TOLERANCE:.0%}. The dose was computed with the machine's."
            )
    elif tune and tune != ours:
        yield Caution(
            f'The plan has the spot tune "{tune}" and no spot size. The dose was computed with the '
            f'spots of the machine\'s tune "{ours}".'
        )
