"""A finished plan: its files, and what a Python program wants from them."""

import json
import os
from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tpsbridge.arguments import require_type
from tpsbridge.result.folder import DOSE, PLAN, SUMMARY, is_result_file, read_files, write_files
from tpsbridge.result.notebook import headline, result_html
from tpsengine.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pydicom.dataset import Dataset

    from tpsbridge.case.model import Case
    from tpsbridge.result.curves import Curve
    from tpsengine.geometry.grid import Volume


class Result:
    """A plan with its dose, summary and report."""

    def __init__(self, files: Mapping[str, bytes]) -> None:
        # The names may come from a server, and will become paths.
        self._files = {name: data for name, data in files.items() if is_result_file(name)}

    @classmethod
    def read(cls, folder: str | os.PathLike[str]) -> "Result":
        """What `write` or a command wrote."""
        return cls(read_files(folder))

    @property
    def files(self) -> dict[str, bytes]:
        """The content of each file that `write` writes, by its name."""
        return dict(self._files)

    @property
    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return dict(json.loads(self._files[SUMMARY]))

    @property
    def goals_met(self) -> bool:
        return bool(self.summary["goals_met"])

    @property
    def rt_plan(self) -> "Dataset":
        """A fresh copy of the RT Plan or RT Ion Plan."""
        return self._dataset(PLAN)

    @property
    def rt_dose(self) -> "Dataset":
        """A fresh copy of the RT Dose."""
        return self._dataset(DOSE)

    @property
    def dose(self) -> "Volume":
        """A fresh copy of the course's dose in Gy, with `values`, `origin_mm` and `spacing_mm`."""
        from tpsbridge.dicom.read.dose import read_dose
        from tpsbridge.text.sources import Source

        return read_dose(Source(DOSE, self._files[DOSE])).volume

    def dvh(self, name: str, *, case: "Case | None" = None) -> "Curve":
        """Arrays `dose_gy` and `volume_percent`, cumulative. A `case` lends its own ROI."""
        from tpsbridge.result.curves import computed_curve, stored_curve

        if case is None:
            return stored_curve(self.summary, name)
        self._require_frame_of(case)
        return computed_curve(self.dose, case, name)

    def plot_dvh(
        self,
        names: Sequence[str] | None = None,
        *,
        case: "Case | None" = None,
        ax: "Axes | None" = None,
        label: str = "",
        linestyle: str = "-",
    ) -> "Axes":
        """Draw the DVHs of some ROIs, or of all. Pass the returned `ax` on to add another plan."""
        from tpsbridge.result.plots import plot_curves

        curves = {name: self.dvh(name, case=case) for name in self._names(names, case)}
        return plot_curves(curves, self._unit, ax, label, linestyle)

    def plot_slice(
        self,
        case: "Case",
        names: Sequence[str] | None = None,
        *,
        plane: str = "axial",
        at_mm: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the dose and ROIs on an "axial", "coronal" or "sagittal" slice of the CT.

        With no `at_mm`, it cuts the middle of the high dose.
        """
        from tpsbridge.result.plots import plot_plane

        self._require_frame_of(case)
        return plot_plane(case, self.dose, self._unit, self._names(names, case), (plane, at_mm), ax)

    def __repr__(self) -> str:
        return f"<Result: {headline(self.summary)}>" if SUMMARY in self._files else "<Result>"

    def _repr_html_(self) -> str:
        return result_html(self.summary, self._unit)

    @property
    def _unit(self) -> str:
        return "Gy" if self.summary["dose"]["rbe"] == 1 else "Gy (RBE)"

    def _names(self, names: Sequence[str] | None, case: "Case | None") -> list[str]:
        if names is not None:
            return [names] if isinstance(names, str) else list(names)
        # An external contour that was derived from the CT is no ROI of the case.
        return [one for one in self.summary["rois"] if not case or case.roi_names.count(one) == 1]

    def _require_frame_of(self, case: "Case") -> None:
        from tpsbridge.case.model import Case

        require_type(case, Case, "read_case(path)")
        if self.rt_dose.FrameOfReferenceUID != case.identity.FrameOfReferenceUID:
            raise InputError("The result is of another frame of reference. Give its own case.")

    def _dataset(self, name: str) -> "Dataset":
        from tpsbridge.dicom.values import read_dataset

        return read_dataset(BytesIO(self._files[name]), pixels=True)

    def write(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write to a new or empty folder. `overwrite` lets it replace an earlier result."""
        return write_files(self._files, folder, overwrite=overwrite)
