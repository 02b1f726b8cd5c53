"""How a planning CT lies in a repeat CT, with the figures and warnings about that."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from tpsbridge.case.model import Alignment, Case
from tpsbridge.dicom.read.registration import Images, Registration, transforms_to
from tpsbridge.dicom.values import text
from tpsbridge.registration.match import Match, apart_mm, match_of
from tpsbridge.registration.rigid import refine, register
from tpsbridge.registration.scans import Scan, scan_of
from tpsengine.arrays import FloatArray
from tpsengine.geometry.transforms import angles_deg, inverse, mapped, turn_deg
from tpsengine.notes import Caution

_LARGE_DEG = 3.5  # a couch with six degrees of freedom tilts by about 3°
_LEAST = {"correlation": 0.8, "body_dice": 0.93, "bone_dice": 0.6, "overlap": 0.5}
_WORDS = {
    "correlation": "the correlation of their HU",
    "body_dice": "the Dice of the bodies",
    "bone_dice": "the Dice of the bones",
    "overlap": "the share of the shorter scan that both cover",
}
_FAR_MM = 5.0  # between a given transform and the best fit near it


@dataclass(frozen=True, eq=False)
class Pair:
    planning: Case
    repeat: Case
    scans: tuple[Scan, Scan]  # in that order


def pair_of(planning: Case, repeat: Case) -> Pair:
    scans = scan_of(planning.ct, "planning CT"), scan_of(repeat.ct, "repeat CT")
    return Pair(planning, repeat, scans)


def given_alignments(repeat: Case, registration: Registration) -> tuple[Alignment, ...]:
    """With no planning case: one for each other frame of reference in the registration."""
    note = "With no planning case (--register), the match of the two CTs was not checked."
    notes = (note, *_about_patient(registration, repeat))
    return tuple(
        _alignment(frame, matrix, repeat, registration, {}, notes)
        for frame, matrix in transforms_to(registration, _images(repeat), None).items()
    )


def align(pair: Pair, registration: Registration | None) -> Alignment:
    planning, repeat, notes = _images(pair.planning), pair.repeat, [*_about_cases(pair)]
    if registration:
        (matrix,) = transforms_to(registration, _images(repeat), planning).values()
        off_mm = apart_mm(pair.scans[0], matrix, refine(*pair.scans, matrix).matrix)
        notes += [*_about_patient(registration, repeat), *_about_offset(off_mm)]
        more = {"from_best_fit_mm": round(off_mm, 2)}
    else:
        matrix, more = (fit := register(*pair.scans)).matrix, {}
        notes += () if fit.is_firm else (_NOT_FIRM,)
    match = match_of(*pair.scans, matrix)
    measures = {k: v if v is None else round(v, 3) for k, v in asdict(match).items()} | more
    figures = {"planning_ct_series_uid": pair.planning.ct_series_uid, "match": measures}
    all_notes = (*notes, *_about_match(match))
    found = _alignment(planning.frame_uid, matrix, repeat, registration, figures, all_notes)
    return replace(found, planning=pair.planning)


_NOT_FIRM = Caution(
    "The CTs have too little structure to fix every shift and rotation. Check the transform, or "
    "give one with --registration."
)


def _images(case: Case) -> Images:
    return Images(case.frame_uid, case.image_uids)


def _alignment(
    frame_uid: str,
    matrix: FloatArray,
    repeat: Case,
    registration: Registration | None,
    more: dict[str, Any],
    notes: tuple[str, ...],
) -> Alignment:
    centre = np.mean(repeat.ct.grid.bounds_mm, axis=0)
    shift, angles = centre - mapped(inverse(matrix), centre), angles_deg(matrix)
    figures = {
        "source": "registration-object" if registration else "automatic",
        **({"registration_uid": registration.uid} if registration else {}),
        "planning_frame_uid": frame_uid,
        "matrix": _rounded(matrix, 9),
        "translation_mm": _rounded(matrix[:3, 3], 3),
        "rotation_deg": _rounded(angles, 3),
        "centre_shift_mm": _rounded(shift, 3),
    }
    how = "the DICOM registration" if registration else "automatic rigid registration"
    said = [
        "By {}, the planning CT lies in this CT shifted by ({:.1f}, {:.1f}, {:.1f}) mm at its "
        "centre, and turned by ({:.1f}, {:.1f}, {:.1f})° about x, y and z.".format(
            how, *_rounded(shift, 1), *_rounded(angles, 1)
        )
    ]
    if np.abs(angles).max() > _LARGE_DEG:
        said.append(
            Caution(
                f"The registration turns the patient by {turn_deg(matrix):.1f}°. That was applied "
                "in full, and is more than most couches can correct."
            )
        )
    return Alignment(frame_uid, matrix, figures | more, notes=(*said, *notes))


def _rounded(values: FloatArray, decimals: int) -> list[Any]:
    return list((values.round(decimals) + 0.0).tolist())


def _about_patient(registration: Registration, repeat: Case) -> Iterator[str]:
    if registration.patient_id != text(repeat.identity, "PatientID"):
        yield Caution("The registration and the repeat CT differ in PatientID.")


def _about_cases(pair: Pair) -> Iterator[str]:
    planning, repeat = pair.planning, pair.repeat
    if text(planning.identity, "PatientID") != text(repeat.identity, "PatientID"):
        yield Caution("The planning CT and the repeat CT differ in PatientID.")
    if planning.patient_position != repeat.patient_position:
        yield Caution(
            f"The planning CT is {planning.patient_position}, and the repeat CT "
            f"{repeat.patient_position}."
        )


def _about_offset(off_mm: float) -> Iterator[str]:
    if off_mm > _FAR_MM:
        yield Caution(
            f"The CTs match badly by the DICOM registration: they fit best about {off_mm:.0f} mm "
            "from where it puts them. Check that it belongs to these CTs."
        )


def _about_match(match: Match) -> Iterator[str]:
    values = asdict(match)
    faults = [
        f"{_WORDS[key]} is {values[key]:.2f} (under {least:g})"
        for key, least in _LEAST.items()
        if values[key] is not None and values[key] < least
    ]
    if faults:
        yield Caution(
            f"The planning CT and the repeat CT match badly: {'; '.join(faults)}. Look at them "
            "in the report. The anatomy may have changed, or the registration or patient be wrong."
        )
