"""From the frame of reference of a previous plan or dose to that of the CT."""

import numpy as np

from tpsbridge.case.model import Case
from tpsbridge.dicom.read.dose import limit_voxels
from tpsbridge.dicom.read.records import Record
from tpsbridge.dicom.values import items, text
from tpsbridge.planning.previous.choice import plans_of
from tpsengine.arrays import FloatArray, Vector
from tpsengine.errors import InputError
from tpsengine.geometry.grid import Volume, vector
from tpsengine.geometry.resampling import Planes, on_grid
from tpsengine.geometry.transforms import mapped

_SAME_MM = 0.5


def matrix_of(record: Record, case: Case, what: str) -> FloatArray | None:
    """None if it lies in the CT's frame already."""
    frame_uid, sets = text(record.header, "FrameOfReferenceUID"), _structure_sets(record, case)
    aligned = case.aligned_from(frame_uid).alignment
    planning = aligned.planning if aligned else None
    name = f'The previous {what} "{record.source.name}"'
    if frame_uid in ("", case.frame_uid) and case.structure_set_uid in sets:
        return None
    if aligned and frame_uid == aligned.frame_uid:
        if frame_uid != case.frame_uid or not planning or _is_of(planning, record, sets):
            return aligned.matrix
        corners = np.array(case.ct.grid.bounds_mm)
        if np.abs(mapped(aligned.matrix, corners) - corners).max() > _SAME_MM:
            raise InputError(
                f"{name} may be of either CT: they share a frame of reference, and it refers to "
                "the structure set of neither. If it is of the planning CT, put it in that case. "
                "If not, leave out --register."
            )
    if frame_uid == case.frame_uid:
        return None
    if aligned and planning and not frame_uid and planning.structure_set_uid in sets:
        return aligned.matrix
    raise InputError(
        f"{name} is not in the CT's frame of reference. If this is a repeat CT, give the planning "
        "case with --register, or a spatial registration with --registration."
    )


def _structure_sets(record: Record, case: Case) -> set[str]:
    """The UIDs of those that it refers to, itself or through its plan."""
    plans = plans_of(record) if record in case.records.doses else frozenset()
    return {
        text(named, "ReferencedSOPInstanceUID")
        for one in (record, *(plan for plan in case.records.plans if plan.uid in plans))
        for named in items(one.header, "ReferencedStructureSetSequence")
    } - {""}


def _is_of(planning: Case, record: Record, sets: set[str]) -> bool:
    brought = {one.uid for one in (*planning.records.plans, *planning.records.doses)}
    return planning.structure_set_uid in sets or record.uid in brought


def moved_point(point_mm: Vector, matrix: FloatArray | None) -> Vector:
    return point_mm if matrix is None else vector(mapped(matrix, np.array(point_mm)))


def moved_dose(dose: Volume, matrix: FloatArray) -> Volume:
    """On a grid as fine as its own. It is NaN where that did not reach."""
    grid, values = dose.grid, dose.values
    corners = np.array([[*grid.origin_mm[:2], z, 1] for z in grid.axis_mm(2)]) @ matrix[:3].T
    across, down = (matrix[:3, axis] * grid.spacing_mm[axis] for axis in (0, 1))
    planes = Planes(corners, across, down, grid.shape[1:])
    if planes.heights_mm[0] > planes.heights_mm[-1]:
        planes, values = Planes(corners[::-1], across, down, grid.shape[1:]), values[::-1]
    covering = planes.own_grid() or planes.covering_grid(min(grid.spacing_mm))
    limit_voxels(covering.size, "The previous dose on this CT")
    return on_grid(values, planes, covering, np.nan)
