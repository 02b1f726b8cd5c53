"""A listing of a case. It holds no names or birth dates."""

import os
from typing import Any

from tpsbridge.case.assembly import assemble_case
from tpsbridge.dicom.files import case_files, no_dicom
from tpsbridge.dicom.read.contents import Contents, Instance, scan
from tpsbridge.dicom.read.pairing import best, frame_of, on_series, pairings_of
from tpsbridge.dicom.read.segmentation import segmentation_outline, with_contours
from tpsbridge.dicom.read.stack import stack_slices
from tpsbridge.dicom.read.structures import StructureSet, read_structure_set
from tpsbridge.dicom.selection import Selection
from tpsbridge.dicom.values import items, reading, text
from tpsengine.errors import InputError
from tpsengine.notes import sorted_notes

FORMAT_VERSION = 1


def inspect(case: str | os.PathLike[str]) -> dict[str, Any]:
    """What a case holds, and in `problem` why it could not be read for planning."""
    with case_files(case) as listing:
        if not listing.dicom:
            raise no_dicom(case)
        contents = scan(listing)
        sets, damaged, problem = [], list(contents.unreadable), None
        for one in [*contents.structure_sets, *contents.segmentations]:
            try:
                if one in contents.segmentations:
                    sets.append(with_contours(segmentation_outline(one)))
                else:
                    sets.append(read_structure_set(one))
            except InputError as error:
                damaged.append(one.file.name)
                problem = str(error)
        try:
            whole = assemble_case(contents, Selection(), 0.0)
            problem, notes = problem or whole.structures_missing or None, whole.assumptions
        except InputError as error:
            problem, notes = problem or str(error), ()
    with reading("A header of the case"):
        return {
            "format_version": FORMAT_VERSION,
            "ct_series": [_series(uid, series, sets) for uid, series in contents.ct_series.items()],
            "structure_sets": [_structure_set(one, contents) for one in sets],
            "plans": [_plan(instance) for instance in contents.plans],
            "doses": [_dose(instance) for instance in contents.doses],
            "other_objects": dict(contents.other_objects),
            "damaged_files": damaged,
            "other_files": listing.others,
            "problem": problem,
            **sorted_notes(notes),
        }


def _series(uid: str, series: list[Instance], sets: list[StructureSet]) -> dict[str, Any]:
    header = series[0].header
    entry: dict[str, Any] = {
        "uid": uid,
        "number": text(header, "SeriesNumber"),
        "description": text(header, "SeriesDescription"),
        "frame_of_reference_uid": text(header, "FrameOfReferenceUID"),
        "slices": len(series),
        "patient_position": text(header, "PatientPosition") or None,
    }
    present = {one.uid for one in series}
    own = max(
        (on_series(one, series) for one in sets),
        key=lambda one: (len(one.image_uids & present), frame_of(series) in one.frame_uids),
        default=None,
    )
    try:
        stack = stack_slices(series, own.image_uids, own.rois) if own else stack_slices(series)
    except InputError as error:
        return entry | {"size": None, "spacing_mm": None, "resampled": None, "problem": str(error)}
    return entry | {
        "slices": len(stack.frames),
        "size": list(stack.grid.shape[::-1]),
        "spacing_mm": [round(step, 4) for step in stack.grid.spacing_mm],
        "problem": None,
        "resampled": stack.planes.own_grid() is None,
    }


def _structure_set(structures: StructureSet, contents: Contents) -> dict[str, Any]:
    pairings = best(pairings_of(structures, contents.ct_series))
    return {
        "file": structures.instance.file.name,
        "uid": structures.instance.uid,
        "label": structures.label,
        "modality": "SEG" if structures.segmentation_uids else "RTSTRUCT",
        "ct_series": [text(pairing.series[0].header, "SeriesInstanceUID") for pairing in pairings],
        "rois": [
            {
                "name": roi.name,
                "type": roi.kind,
                "contours": len(roi.loops),
                "has_material": bool(roi.properties),
                "problem": roi.fault or None,
            }
            for roi in structures.rois
        ],
    }


def _plan(instance: Instance) -> dict[str, Any]:
    with reading(f'Plan "{instance.file.name}"'):
        beams = items(instance.header, "IonBeamSequence") + items(instance.header, "BeamSequence")
        return {
            "file": instance.file.name,
            "label": text(instance.header, "RTPlanLabel"),
            "beams": len(beams),
            "radiation": sorted({text(beam, "RadiationType") for beam in beams} - {""}),
        }


def _dose(instance: Instance) -> dict[str, Any]:
    with reading(f'Dose "{instance.file.name}"'):
        return {
            "file": instance.file.name,
            "summation": text(instance.header, "DoseSummationType"),
            "type": text(instance.header, "DoseType"),
        }
