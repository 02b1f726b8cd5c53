"""The doses that a plan file states: of its beams, and of its dose references."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pydicom.dataset import Dataset

from tpsbridge.dicom.values import has, items, numbers, optional_number, text
from tpsengine.arrays import Vector
from tpsengine.geometry.grid import vector

PRESCRIPTION, BEAM_DOSES = "TargetPrescriptionDose", "BeamDose"
COEFFICIENTS = "CumulativeDoseReferenceCoefficient"
_LEVELS = (
    PRESCRIPTION,
    "TargetMinimumDose",
    "TargetMaximumDose",
    "OrganAtRiskFullVolumeDose",
    "OrganAtRiskLimitDose",
    "OrganAtRiskMaximumDose",
    "DeliveryWarningDose",
    "DeliveryMaximumDose",
)


@dataclass(frozen=True)
class Stated:
    """A dose for the whole course. It may hold at a point, in an ROI, or name no place."""

    keyword: str
    dose_gy: float
    point_mm: Vector | None = None
    roi_number: int | None = None  # in the plan's own structure set
    name: str = ""  # of its dose reference, which may be an ROI's
    spared_percent: float = 0.0  # of the ROI, which may lie on the wrong side of the dose
    beam_number: int | None = None  # if it is that of one beam
    physical: bool = False  # whether it says that it includes no RBE
    partial: bool = False  # whether other beams add to it


@dataclass(frozen=True)
class StatedDoses:
    doses: tuple[Stated, ...]
    beam_numbers: tuple[int, ...]  # the file's, for each beam of the plan as it was read
    on_repeat_ct: bool = False

    @property
    def prescribed_gy(self) -> float:
        return max((one.dose_gy for one in self.doses if one.keyword == PRESCRIPTION), default=0)


def read_stated_doses(
    plan: Dataset, fractions: int, beam_numbers: tuple[int, ...], own_structures: bool
) -> StatedDoses:
    """ROI numbers mean something only with the plan's `own_structures`."""
    group, references = plan.FractionGroupSequence[0], items(plan, "DoseReferenceSequence")
    places = {optional_number(one, "DoseReferenceNumber"): _place(one) for one in references}
    found = [level for one in references for level in _levels(one, _place(one))]
    if len(plan.FractionGroupSequence) > 1:  # each group's doses are only a part of the whole
        group = Dataset()
    for one in items(group, "ReferencedDoseReferenceSequence"):
        place = places.get(optional_number(one, "ReferencedDoseReferenceNumber"), Stated("", 0))
        found += _levels(one, place)
    entries = {
        int(one.ReferencedBeamNumber): one
        for one in items(group, "ReferencedBeamSequence")
        if int(one.ReferencedBeamNumber) in beam_numbers
    }
    by_uid = {text(one, "DoseReferenceUID"): _place(one) for one in references}
    beams = [
        one for n, entry in entries.items() for one in _beam_doses(entry, n, by_uid, fractions)
    ]
    if not any(one.dose_gy for one in beams):  # placeholders
        beams = []
    # At the level of a fraction, only the sum of the beams' doses means anything.
    if len(entries) > 1 and text(group, "BeamDoseMeaning") != "FRACTION_LEVEL":
        found += [one for one in beams if one.point_mm]
    found += _totals(beams, len(entries))
    found += _totals(list(_at_reference_points(plan, beams, places)), len(entries))
    if not own_structures:
        found = [replace(one, roi_number=None) for one in found]
    return StatedDoses(tuple(dict.fromkeys(found)), beam_numbers)


def _point(dataset: Dataset, keyword: str) -> Vector | None:
    return vector(numbers(dataset, keyword, "The plan", 3)) if has(dataset, keyword) else None


def _place(reference: Dataset) -> Stated:
    """With no dose yet."""
    roi = optional_number(reference, "ReferencedROINumber")
    return Stated(
        keyword="",
        dose_gy=0.0,
        point_mm=_point(reference, "DoseReferencePointCoordinates"),
        roi_number=None if roi is None else int(roi),
        name=text(reference, "DoseReferenceDescription"),
    )


def _levels(dataset: Dataset, place: Stated) -> Iterator[Stated]:
    for keyword in _LEVELS:
        if dose_gy := optional_number(dataset, keyword):
            below = keyword in (PRESCRIPTION, "TargetMinimumDose")
            share = "TargetUnderdose" if below else "OrganAtRiskOverdose"
            percent = optional_number(dataset, f"{share}VolumeFraction") or 0.0
            yield replace(place, keyword=keyword, dose_gy=dose_gy, spared_percent=percent)


def _beam_doses(
    entry: Dataset, number: int, places: dict[str, Stated], fractions: int
) -> Iterator[Stated]:
    place = Stated("", 0.0, _point(entry, "BeamDoseSpecificationPoint"))
    if not place.point_mm and (uid := text(entry, "ReferencedDoseReferenceUID")):
        place = places.get(uid, place)
    for keyword in (BEAM_DOSES, "AlternateBeamDose"):
        if (dose_gy := optional_number(entry, keyword)) is not None:
            yield replace(
                place,
                keyword=keyword,
                dose_gy=fractions * dose_gy,
                beam_number=number,
                physical=text(entry, f"{keyword}Type") == "PHYSICAL",
            )


def _at_reference_points(
    plan: Dataset, beams: list[Stated], places: dict[float | None, Stated]
) -> Iterator[Stated]:
    """A beam gives a dose reference its BeamDose times its last cumulative coefficient."""
    doses = {one.beam_number: one for one in beams if one.keyword == BEAM_DOSES}
    for beam in items(plan, "BeamSequence") + items(plan, "IonBeamSequence"):
        points = items(beam, "ControlPointSequence") + items(beam, "IonControlPointSequence")
        if not (points and (own := doses.get(int(beam.BeamNumber)))):
            continue
        for one in items(points[-1], "ReferencedDoseReferenceSequence"):
            place = places.get(optional_number(one, "ReferencedDoseReferenceNumber"))
            share = optional_number(one, COEFFICIENTS)
            if place and share is not None and (place.point_mm or place.roi_number is not None):
                yield replace(
                    place,
                    keyword=BEAM_DOSES if place.point_mm else COEFFICIENTS,
                    dose_gy=share * own.dose_gy,
                    physical=own.physical,
                    beam_number=own.beam_number,
                )


def _totals(beams: list[Stated], count: int) -> Iterator[Stated]:
    """For each place. At a point, the beams of a partial sum are checked one by one."""
    totals: dict[Stated, list[float]] = defaultdict(list)
    for one in beams:
        totals[replace(one, dose_gy=0.0, beam_number=None)].append(one.dose_gy)
    for place, doses_gy in totals.items():
        partial = len(doses_gy) < count
        if any(doses_gy) and not (partial and place.point_mm):
            yield replace(place, dose_gy=sum(doses_gy), partial=partial)
