"""The ROIs of a planning case, carried to a repeat CT that has none."""

import hashlib
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tpsbridge.case.alignment import Pair
from tpsbridge.case.model import Alignment, Case
from tpsbridge.case.shapes import roi_shapes
from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.read.stack import Stack
from tpsbridge.dicom.read.structures import NO_VOLUME, Roi
from tpsbridge.dicom.values import reading
from tpsbridge.dicom.write.structures import CARRIED_LABEL, carried_dataset, named_uid
from tpsbridge.registration.contours import Carrier, carried_loops, carrier
from tpsbridge.registration.deformable import Deformation, deform
from tpsbridge.text.sentences import listed
from tpsengine.geometry.contours import Shape
from tpsengine.geometry.grid import vector
from tpsengine.geometry.transforms import mapped
from tpsengine.notes import Caution

_RIGID_KINDS = "SUPPORT", "FIXATION"
_RIGID_NAME = re.compile(r"couch|table ?top|^table|head ?rest|base ?plate", re.IGNORECASE)
_VOLUME_CHANGE = 0.2


def with_carried_rois(pair: Pair, alignment: Alignment, stack: Stack) -> tuple[Case, Alignment]:
    """The repeat case with structures, and the alignment with the figures and notes on them."""
    planning, repeat, matrix = pair.planning, pair.repeat, alignment.matrix
    deformation = deform(*pair.scans, matrix)
    rigid, soft = (carrier(stack.planes, matrix, one) for one in (None, deformation))
    shapes = roi_shapes(planning.rois, planning.slices_mm)
    carried = {
        roi: _carried(roi, shapes.get(roi), rigid if _is_rigid(roi) else soft, repeat.frame_uid)
        for roi in planning.rois
    }
    rois, label = tuple(carried.values()), CARRIED_LABEL
    uid = _uid(planning, stack, rois)
    rigid_numbers = {roi.number for roi in rois if _is_rigid(roi)}
    with reading("The CT"):
        written = encode(carried_dataset(repeat.identity, uid, stack, rois, rigid_numbers))
    now = roi_shapes(rois, repeat.slices_mm)
    volumes = {
        roi: (shape.volume_cc, now[carried[roi]].volume_cc if carried[roi].loops else 0.0)
        for roi, shape in shapes.items()
        if shape.encloses_volume
    }
    case = replace(
        repeat,
        rois=rois,
        structure_set_uid=uid,
        structure_set_label=label,
        structures_made_by=planning.structures_made_by,  # which tells what its densities mean
        written_structures=written,
        structures_missing="",
    )
    return case, replace(
        alignment,
        carried=True,
        figures=alignment.figures | {"carried": _figures(deformation, volumes)},
        notes=(*alignment.notes, *_about_carrying(deformation, volumes)),
    )


def _is_rigid(roi: Roi) -> bool:
    return roi.kind in _RIGID_KINDS or bool(_RIGID_NAME.search(roi.name))


def _carried(roi: Roi, shape: Shape | None, by: Carrier, frame_uid: str) -> Roi:
    point = roi.point_mm and vector(mapped(by.matrix, np.array(roi.point_mm)))
    bare = replace(roi, frame_uid=frame_uid, point_mm=point, loops=(), spacing_mm=None, normal=None)
    if shape is None:
        return bare
    if not shape.encloses_volume:
        return replace(bare, fault=NO_VOLUME)
    if not (loops := carried_loops(shape.bridged() if roi.kind == "EXTERNAL" else shape, by)):
        return replace(bare, fault="lies beyond the repeat CT's slices, or between two of them")
    normal = None if by.planes.normal[2] > 1 - 1e-8 else by.planes.normal
    return replace(bare, loops=loops, normal=normal, overlap_is_hole=True)


def _uid(planning: Case, stack: Stack, rois: tuple[Roi, ...]) -> str:
    """The same for the same contours on the same images."""
    digest = hashlib.sha256(b"".join(loop.tobytes() for roi in rois for loop in roi.loops))
    return named_uid(
        " ".join([planning.structure_set_uid, *sorted(stack.uids), digest.hexdigest()])
    )


def _figures(
    deformation: Deformation, volumes: dict[Roi, tuple[float, float]]
) -> dict[str, object]:
    return {
        "largest_deformation_mm": round(deformation.largest_mm, 1),
        "minimum_jacobian": round(deformation.least_jacobian, 3),
        "folded_cc": round(deformation.folded_cc, 3),
        "rois": [
            {
                "name": roi.name,
                "rigid": _is_rigid(roi),
                "planning_cc": round(before, 2),
                "repeat_cc": round(after, 2),
            }
            for roi, (before, after) in volumes.items()
        ],
    }


def _about_carrying(
    deformation: Deformation, volumes: dict[Roi, tuple[float, float]]
) -> Iterator[str]:
    yield Caution(
        "The repeat CT has no structures, so those of the planning CT were carried over by "
        "deformable registration. Nobody has reviewed them. They are in RS.dcm."
    )
    if deformation.folded_cc:
        yield Caution(
            f"The deformation folds {deformation.folded_cc:.2g} cc of the patient through itself, "
            "so contours there may be wrong."
        )
    yield from listed(
        (f'"{roi.name}"' for roi in volumes if _is_rigid(roi)),
        Caution("{} moved rigidly with the patient, and may lie elsewhere in the repeat CT."),
    )
    yield from listed(
        (f'"{roi.name}"' for roi in volumes if roi.properties and not _is_rigid(roi)),
        Caution("{} kept the planning case's density override. Check that it holds on this CT."),
    )
    yield from listed(
        (f'"{roi.name}"' for roi in volumes if roi.kind == "BOLUS"),
        Caution("The bolus {} was deformed with the skin. Check its thickness."),
    )
    yield from listed(
        (
            f'"{roi.name}" ({after / before - 1:+.0%})'
            for roi, (before, after) in volumes.items()
            if abs(after / before - 1) > _VOLUME_CHANGE
        ),
        Caution("Carrying changed the volume of {}, by deformation or where the repeat CT ends."),
    )
