"""A case: one CT with the structures that belong to it."""

from dataclasses import dataclass, field, replace
from typing import Any

from pydicom.dataset import Dataset

from tpsbridge.case.names import RoiNames
from tpsbridge.case.shapes import roi_shapes
from tpsbridge.dicom.read.records import Records
from tpsbridge.dicom.read.structures import NO_VOLUME, Roi
from tpsbridge.dicom.values import text
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.grid import Grid, Volume
from tpsengine.notes import Caution

UNALIGNED = Caution(
    "The registration has several other frames of reference, and no plan tells which is the "
    "planning CT's. It was not used."
)


@dataclass(frozen=True, eq=False)
class Alignment:
    """How an earlier plan's frame of reference lies in a repeat CT."""

    frame_uid: str  # the earlier one
    matrix: FloatArray  # (4, 4), rigid: from a point of that frame to the same point in this CT
    figures: dict[str, Any]  # for the summary
    notes: tuple[str, ...] = ()  # which are among the case's assumptions
    planning: "Case | None" = None
    carried: bool = False  # whether the case's ROIs are the planning case's, with their numbers


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """From `read_case`. Only `ct`, `mask`, `roi_names` and `patient_position` are public."""

    ct: Volume  # HU
    slices_mm: float | FloatArray  # as they were scanned, for `shape_from_loops`
    patient_position: str
    identity: Dataset  # what every output copies from the CT
    assumptions: tuple[str, ...]
    reading_s: float
    rois: tuple[Roi, ...] = ()
    ct_series_uid: str = ""
    structure_set_uid: str = ""
    structure_set_label: str = ""
    structures_made_by: str = ""  # the program's name
    written_structures: bytes | None = None  # an RT Structure Set, of segments or carried ROIs
    structures_missing: str = ""  # what to say if they are needed
    records: Records = field(default_factory=Records)  # its RT Plans and RT Doses
    alignment: Alignment | None = None
    alignments: tuple[Alignment, ...] = ()  # to choose from, if a registration has several
    image_uids: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        # Windowing it in place, as for a plot, would change every later dose.
        self.ct.values.flags.writeable = False

    @property
    def frame_uid(self) -> str:
        return text(self.identity, "FrameOfReferenceUID")

    def aligned_from(self, frame_uid: str) -> "Case":
        """With the alignment from that frame of reference, if it has one. Else as it is."""
        chosen = next((one for one in self.alignments if one.frame_uid == frame_uid), None)
        if chosen is None or chosen is self.alignment:
            return self
        stale = self.alignment.notes if self.alignment else (UNALIGNED,)
        kept = (note for note in self.assumptions if note not in stale)
        return replace(self, alignment=chosen, assumptions=(*kept, *chosen.notes))

    def require_structures(self) -> None:
        if self.structures_missing:
            raise InputError(self.structures_missing)

    @property
    def roi_names(self) -> list[str]:
        """The ROIs that have contours."""
        return sorted(roi.name for roi in self.rois if roi.loops)

    def mask(self, name: str, like: Volume | Grid | None = None) -> FloatArray:
        """The share of each voxel that lies in an ROI, on the grid of an image or else the CT's."""
        like = self.ct if like is None else like
        if not isinstance(grid := like.grid if isinstance(like, Volume) else like, Grid):
            raise TypeError(
                f"like= takes case.ct, result.dose or Influence.grid, not {type(like).__name__}."
            )
        return rasterise(roi_shape(self, name), grid)

    def __repr__(self) -> str:
        return f"<Case: {self.ct.grid.shape[0]} slices, ROIs {', '.join(self.roi_names)}>"


def roi_shape(case: Case, name: str) -> Shape:
    case.require_structures()
    roi = RoiNames(case.rois).find(name)
    if not (shape := roi_shapes([roi], case.slices_mm)[roi]).encloses_volume:
        raise InputError(f'ROI "{name}" {NO_VOLUME}.')
    return shape
