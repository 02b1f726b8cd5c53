"""A case: one CT with the structures that belong to it."""

from dataclasses import dataclass

from pydicom.dataset import Dataset

from tpsbridge.dicom.read.structures import Roi
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.grid import Volume


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """What `read_case` returns. Only `roi_names` and `patient_position` are public."""

    ct: Volume
    slices_mm: float | FloatArray  # as they were scanned, for `shape_from_loops`
    patient_position: str
    identity: Dataset  # what every output copies from the CT
    assumptions: tuple[str, ...]
    reading_s: float
    rois: tuple[Roi, ...] = ()
    structure_set_uid: str = ""
    structures_made_by: str = ""  # the program's name
    written_structures: bytes | None = None  # an RT Structure Set, if there are only segmentations
    structures_missing: str = ""  # what to say if they are needed

    def require_structures(self) -> None:
        if self.structures_missing:
            raise InputError(self.structures_missing)

    @property
    def roi_names(self) -> list[str]:
        """The ROIs that have contours."""
        return sorted(roi.name for roi in self.rois if roi.loops)

    def __repr__(self) -> str:
        return f"<Case: {self.ct.grid.shape[0]} slices, ROIs {', '.join(self.roi_names)}>"
