"""How far one RT Dose is from another."""

from typing import Any

import numpy as np

from tpsbridge.dicom.read.dose import MOST_BYTES, read_dose
from tpsbridge.dicom.selection import Selection
from tpsbridge.evaluation.dose_sum import about_mismatch, about_parts
from tpsbridge.evaluation.drawn import Structures, read_drawn
from tpsbridge.report.summary import roi_figures, rounded
from tpsbridge.result.folder import FORMAT_VERSION
from tpsbridge.result.inputs import Given, source_of
from tpsengine.errors import InputError
from tpsengine.evaluation.gamma import gamma_index
from tpsengine.geometry.interpolation import resampled
from tpsengine.notes import Caution, sorted_notes


def compare(
    reference: Given,
    dose: Given,
    *,
    structures: "Structures | None" = None,
    structure_set: str | None = None,
    accept_other_frame: bool = False,
    percent: float = 3.0,
    mm: float = 3.0,
    threshold_percent: float = 10.0,
    local: bool = False,
) -> dict[str, Any]:
    """Gamma of `dose` on the voxels of `reference`, and with `structures` their DVH differences.

    A dose is a file, a `Result` or a pydicom dataset.
    `percent` and `threshold_percent` are of the reference's maximum dose. If `local`, `percent`
    is of each voxel's.
    """
    for name, value in (("percent", percent), ("mm", mm), ("threshold", threshold_percent)):
        if not 0.01 <= value <= 100:
            raise InputError(f"Gamma's {name} should be from 0.01 to 100, not {value:g}.")
    if structure_set and structures is None:
        raise InputError("--structure-set picks among --structures, so give those too.")
    first, second = (read_dose(source_of(one, "dose", MOST_BYTES)) for one in (reference, dose))
    notes = [
        *first.assumptions,
        *second.assumptions,
        *about_parts([first]),
        *about_parts([second]),
        *about_mismatch(first, second, accept_other_frame),
    ]
    if not (top := float(np.nanmax(first.volume.values))):
        raise InputError("The reference dose is 0 everywhere.")
    least_gy = float(np.float32(top * threshold_percent / 100))
    gamma = gamma_index(first.volume, second.volume, percent / 100, mm, least_gy, local)
    judged = first.volume.values >= least_gy
    other = resampled(second.volume, first.volume.grid, np.nan)[judged]
    if beyond := np.isnan(other).mean():
        notes.append(
            Caution(f"{beyond:.1%} of the voxels lie outside the second grid, where the dose is 0.")
        )
    differences = np.nan_to_num(other) - first.volume.values[judged]
    found = {
        "format_version": FORMAT_VERSION,
        "gamma": {
            "percent": percent,
            "mm": mm,
            "threshold_percent": threshold_percent,
            "local": local,
            "voxels": len(gamma),
            "passed_percent": rounded(100 * float(np.mean(gamma <= 1 + 1e-6))),
            "mean": rounded(float(gamma.mean())),
        },
        "difference_gy": {
            "mean": rounded(float(differences.mean(dtype=np.float64))),
            "rms": rounded(float(np.sqrt(np.mean(differences**2, dtype=np.float64)))),
            "min": rounded(float(differences.min())),
            "max": rounded(float(differences.max())),
        },
    }
    rois = {}
    if structures is not None:
        drawn = read_drawn(structures, first, Selection(structure_set, None, accept_other_frame))
        before, after = drawn.histograms(first), drawn.histograms(second)
        notes += drawn.assumptions + drawn.outside_notes(before, "the reference's grid")
        notes += drawn.outside_notes(after, "the second grid")
        for roi in before:
            a, b = roi_figures(before[roi]), roi_figures(after[roi])
            change = {
                key: rounded(b[key] - a[key]) for key in a if key.endswith("_gy") and key in b
            }
            rois[drawn.names[roi]] = {"reference": a, "dose": b, "difference": change}
    return found | {"rois": rois, **sorted_notes(notes)}
