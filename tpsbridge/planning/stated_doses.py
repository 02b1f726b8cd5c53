"""The computed dose, held against every dose that the plan file states."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tpsbridge.dicom.read.stated_doses import (
    BEAM_DOSES,
    COEFFICIENTS,
    PRESCRIPTION,
    Stated,
    StatedDoses,
)
from tpsbridge.planning.computed import Computed
from tpsbridge.text.sentences import name_key
from tpsengine.arrays import Vector
from tpsengine.evaluation.dvh import Dvh
from tpsengine.notes import Caution

_TOLERANCE = 0.05
_BEAM_TOLERANCE = 0.1  # of a beam's own dose, or of a third of the total if that is more
_HOTTEST = 1.5  # over a prescription, as in a stereotactic plan
_ACTUAL = (PRESCRIPTION, BEAM_DOSES, COEFFICIENTS, "AlternateBeamDose")  # the others are limits
_NEAR_MM = 2.0  # beyond the voxels round a point


@dataclass(frozen=True)
class _Found:
    """A stated dose agrees if it lies within this span. A lower or upper limit needs one end."""

    least_gy: float
    most_gy: float
    words: str


def about_stated_doses(stated: StatedDoses, computed: Computed) -> Iterator[str]:
    faults, unplaced = dict[str, list[str]](), list[str]()
    top_gy = max((one.dose_gy for one in stated.doses), default=0.0)
    for one in stated.doses:
        rbe = computed.rbe if one.physical else 1.0
        if computed.is_biological and (one.physical or one.beam_number is not None):
            continue
        if not (found := _find(one, stated, computed)):
            found = _by_maximum(one, stated, top_gy, float(computed.dose.values.max()))
        if not found:
            unplaced.append(one.keyword)
        elif _disagrees(one, found, rbe, top_gy):
            beam = "" if one.beam_number is None else f" of beam {one.beam_number}"
            physical = " physical" if rbe != 1 else ""
            said = f"{one.dose_gy:.3g} Gy{physical} by {one.keyword}{beam}"
            faults.setdefault(found.words, []).append(said)
    if computed.is_biological and any(one.physical or one.beam_number for one in stated.doses):
        yield "The RBE varies, so the plan's stated physical and beam doses were not checked."
    if faults:
        parts = [
            f"{' and '.join(dict.fromkeys(said))}, but {words}" for words, said in faults.items()
        ]
        more = f"; and {len(parts) - 4} more" if len(parts) > 4 else ""
        anatomy = "the registration, the anatomy, " if stated.on_repeat_ct else ""
        yield Caution(
            f"The dose is not what the plan states. For the whole course it states "
            f"{'; '.join(parts[:4])}{more}. Check {anatomy}the machine's Gy per MU, and the RBE "
            "(--rbe)."
        )
    if unplaced:
        names = ", ".join(dict.fromkeys(unplaced))
        yield f"The plan states a {names} for no point or ROI of this case, so it was not checked."


def _disagrees(one: Stated, found: _Found, rbe: float, top_gy: float) -> bool:
    slack_gy = _TOLERANCE * one.dose_gy
    if one.beam_number is not None:
        slack_gy = _BEAM_TOLERANCE * max(one.dose_gy, top_gy / 3)
    too_low = found.most_gy / rbe < one.dose_gy - slack_gy
    too_high = found.least_gy / rbe > one.dose_gy + slack_gy
    if one.partial:
        return too_low
    if one.keyword in _ACTUAL:
        return too_low or too_high
    return too_low if one.keyword == "TargetMinimumDose" else too_high


def _find(one: Stated, stated: StatedDoses, computed: Computed) -> _Found | None:
    marks = {roi.number: roi.point_mm for roi in computed.anatomy.names.rois}
    if point_mm := one.point_mm or (None if one.roi_number is None else marks.get(one.roi_number)):
        return _at_point(one, point_mm, stated, computed)
    for roi, structure in computed.anatomy.structures.items():
        named = one.roi_number is None and name_key(one.name) == name_key(structure.name)
        is_body = structure is computed.anatomy.outline  # as Eclipse names a plan with no target
        if (named and not is_body) or (roi and roi.number == one.roi_number):
            dvh = computed.histograms.get(structure)
            return _in_roi(one, structure.name, dvh) if dvh else None
    return None


def _at_point(one: Stated, point_mm: Vector, stated: StatedDoses, computed: Computed) -> _Found:
    """The span allows for a point in a steep gradient."""
    patient, place = computed.anatomy.patient, "({:.0f}, {:.0f}, {:.0f}) mm".format(*point_mm)
    apart = np.abs(patient.centres_mm - np.array(point_mm, np.float32)).max(axis=1)
    near = np.flatnonzero(apart <= max(patient.grid.spacing_mm[0], _NEAR_MM))
    if not len(near):
        return _Found(0.0, 0.0, f"{place} lies outside the patient")
    if one.beam_number is None:
        doses, whose = computed.dose.values.ravel()[patient.voxels[near]], "the dose"
    else:
        own = [n for n, number in enumerate(stated.beam_numbers) if number == one.beam_number]
        doses, whose = computed.rbe * computed.treatment.subset(near).of_beams(own), "its dose"
    words = f"{whose} at {place} is {doses[apart[near].argmin()]:.3g} Gy"
    return _Found(float(doses.min()), float(doses.max()), words)


def _in_roi(one: Stated, name: str, dvh: Dvh) -> _Found:
    """A prescription may be to the median or to an isodose round the ROI."""
    spared = min(max(one.spared_percent, 2), 98)
    low, high = {
        "TargetMinimumDose": (100 - spared, 100 - spared),
        "TargetMaximumDose": (2, 2),
        COEFFICIENTS: (99, 2),
        "OrganAtRiskMaximumDose": (spared, spared),
        "OrganAtRiskLimitDose": (spared, spared),
    }.get(one.keyword, (99, 50 if one.spared_percent <= 50 else 2))
    spans = " and ".join(f"D{p:g} {dvh.dose_gy(p):.3g}" for p in dict.fromkeys((low, high)))
    return _Found(dvh.dose_gy(low), dvh.dose_gy(high), f'"{name}" has {spans} Gy')


def _by_maximum(
    one: Stated, stated: StatedDoses, top_gy: float, maximum_gy: float
) -> _Found | None:
    """With no place, only the maximum dose tells. A lower level may be that of another ROI."""
    words = f"the maximum dose is {maximum_gy:.3g} Gy"
    if one.keyword.startswith("OrganAtRisk"):
        return None
    top_gy = stated.prescribed_gy if one.keyword == PRESCRIPTION else top_gy
    if one.dose_gy > 0.99 * top_gy or one.keyword == BEAM_DOSES:
        return _Found(maximum_gy / _HOTTEST, maximum_gy, words)
    if one.keyword in (*_ACTUAL, "TargetMinimumDose"):
        return _Found(0.0, maximum_gy, words)
    return None
