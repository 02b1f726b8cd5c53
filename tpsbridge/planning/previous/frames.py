"""From the frame of reference of a previous plan or dose to that of the CT."""

import numpy as np

from tpsbridge.case.model import Case
from tpsbridge.dicom.read.dose import limit_voxels
from tpsbridge.dicom.read.records import Record
from tpsbridge.dicom.values import items, text
from tpsengine.arrays import FloatArray, Vector
from tpsengine.errors import InputError
from tpsengine.geometry.grid import Volume, vector
from tpsengine.geometry.resampling import Planes, on_grid
from tpsengine.geometry.transforms import mapped


def matrix_of(record: Record, case: Case, what: str) -> FloatArray | None:
    """None if it lies in the CT's frame already."""
    frame_uid, aligned = text(record.header, "FrameOfReferenceUID"), case.alignment
    sets = items(record.header, "ReferencedStructureSetSequence")
    on_ours = case.structure_set_uid in {text(one, "ReferencedSOPInstanceUID") for one in sets}
    if aligned and frame_uid == aligned.frame_uid:
        # Two CTs may share a frame of reference, and then the case that brought it tells.
        theirs = aligned.planning.records if aligned.planning else case.records
        is_theirs = record.uid in {one.uid for one in (*theirs.plans, *theirs.doses)}
        if frame_uid != case.frame_uid or (is_theirs and not on_ours):
            return aligned.matrix
    if frame_uid == case.frame_uid or (on_ours and not frame_uid):
        return None
    raise InputError(
        f'The previous {what} "{record.source.name}" is not in the CT\'s frame of reference. If '
        "this is a repeat CT, give the planning case with --register, or a spatial registration "
        "with --registration."
    )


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
