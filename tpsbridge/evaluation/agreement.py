"""How far one dose is from another, voxel by voxel."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from tpsbridge.report.summary import rounded
from tpsengine.errors import InputError
from tpsengine.evaluation.gamma import gamma_index
from tpsengine.geometry.grid import Volume
from tpsengine.geometry.interpolation import resampled


@dataclass(frozen=True)
class Criteria:
    """Of gamma."""

    percent: float = 3.0
    mm: float = 3.0
    threshold_percent: float = 10.0
    local: bool = False

    def __post_init__(self) -> None:
        named = {"percent": self.percent, "mm": self.mm, "threshold": self.threshold_percent}
        for name, value in named.items():
            if not 0.01 <= value <= 100:
                raise InputError(f"Gamma's {name} should be from 0.01 to 100, not {value:g}.")


def agreement(reference: Volume, dose: Volume, criteria: Criteria) -> tuple[dict[str, Any], float]:
    """`gamma` and `difference_gy`, and the share of their voxels that the dose's grid lacks."""
    if not (top := float(np.nanmax(reference.values))):
        raise InputError("The reference dose is 0 everywhere.")
    least_gy = float(np.float32(top * criteria.threshold_percent / 100))
    gamma = gamma_index(
        reference, dose, criteria.percent / 100, criteria.mm, least_gy, criteria.local
    )
    judged = reference.values >= least_gy
    other = resampled(dose, reference.grid, np.nan)[judged]
    differences = np.nan_to_num(other) - reference.values[judged]
    found = {
        "gamma": {
            **asdict(criteria),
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
    return found, float(np.isnan(other).mean())
