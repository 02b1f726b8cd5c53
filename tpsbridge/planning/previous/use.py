"""The previous dose on a patient's structures, ready to be compared with, mimicked or added."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tpsbridge.case.anatomy import Structure
from tpsbridge.dicom.read.dose import Dose
from tpsbridge.planning.computed import histograms_of
from tpsbridge.planning.levels import Level, prescribed_levels
from tpsbridge.planning.previous.earlier import Earlier
from tpsbridge.planning.previous.given import Given, given_dose
from tpsbridge.planning.previous.mimicry import Mimicry, about_prescription, mimicry_of
from tpsbridge.planning.shares import Shares
from tpsbridge.protocol.previous import ADD, MIMIC
from tpsengine.errors import InputError
from tpsengine.evaluation.dvh import Dvh
from tpsengine.notes import Caution

_OFF_GRID = 0.01  # of an ROI


@dataclass(frozen=True, eq=False)
class Use:
    earlier: Earlier
    dose: Dose
    dvhs: dict[Structure, Dvh]
    notes: tuple[str, ...]
    given: Given | None = None
    mimicry: Mimicry | None = None
    sum_levels: Sequence[Level] = ()  # if the prescription is of the sum


def use_of(earlier: Earlier | None, shares: Shares) -> Use | None:
    """None if no dose is used."""
    if not (earlier and (dose := earlier.dose)):
        return None
    directive = shares.anatomy.directive
    assert directive
    levels = prescribed_levels(directive.protocol.prescription, shares)
    dvhs = histograms_of(dose.volume, shares.anatomy)
    if not dvhs[shares.anatomy.outline].max_gy:
        raise InputError("The previous dose is 0 all through the patient. Check that it is theirs.")
    in_use = [one.name for one in levels] + [roi for one in directive.goals for roi in one.rois]
    in_use += [roi for risk in directive.risks for roi in risk.rois]
    use = Use(earlier, dose, dvhs, tuple(_about_grid(in_use, dvhs, shares)))
    if earlier.keys.dose == ADD:
        prescribed = earlier.keys.prescribed
        given, notes = given_dose(dose.volume, prescribed, levels, directive.goals, shares)
        sum_levels = levels if given.is_prescribed else ()
        return replace(use, given=given, sum_levels=sum_levels, notes=(*use.notes, *notes))
    if earlier.keys.dose == MIMIC:
        mimicry = mimicry_of(dvhs, levels, shares)
        return replace(use, mimicry=mimicry, notes=(*use.notes, *mimicry.notes))
    return replace(use, notes=(*use.notes, *about_prescription(dvhs, levels, refuse=False)))


def _about_grid(names: Sequence[str], dvhs: dict[Structure, Dvh], shares: Shares) -> Iterator[str]:
    """Few dose grids hold all of the body, so that is no warning."""
    for structure in dict.fromkeys(map(shares.anatomy.find, names)):
        if (share := dvhs[structure].outside_cc / dvhs[structure].volume_cc) > _OFF_GRID:
            yield (str if structure is shares.anatomy.outline else Caution)(
                f'{100 * share:.0f} % of "{structure.name}" lies outside the grid of the previous '
                "dose, where that counts as 0 Gy."
            )
