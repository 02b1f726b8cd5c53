"""A proton spot's width behind plates of bone and metal, set up as a user would."""

from pathlib import Path
from typing import Any

import numpy as np

import tpsbridge
from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.read.dose import read_dose
from tpsbridge.dicom.write.ion_plan import ion_plan_dataset
from tpsbridge.dicom.write.plans import Heading, Target
from tpsbridge.sample.files import Drawing, write_case
from tpsbridge.text.sources import Source
from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Grid, Volume
from tpsengine.machines.ions.generic import generic_protons
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import Beam, IonPlan, Layer

ENERGY_MEV, PLATE_FROM_MM, DEPTH_MM = 160.0, 10.0, 111.0
# By material and thickness in mm: σ by Fermi-Eyges theory with Highland's formula.
SIGMAS_MM = {
    ("water", 10.0): 4.09,
    ("cortical-bone", 20.0): 4.32,
    ("titanium", 10.0): 4.83,
    ("iron", 6.0): 5.06,
    ("gold", 2.0): 5.71,
    ("gold", 4.0): 7.19,
}
ENGINES: dict[str, dict[str, Any]] = {
    "pencil beam": {"engine": "pencil-beam"},
    "Monte Carlo": {"engine": "monte-carlo", "protons": 300_000},
}
_HALF_MM, _SKIN_MM = 42.0, -100.0  # the beam runs along y, to the isocentre at 0


def write_tank(folder: Path, thickness_mm: float, voxel_mm: float, offset_mm: float = 0) -> None:
    """A CT of water with the ROI "Plate", and RP.dcm with one spot.

    The plate begins at a face between voxels if `voxel_mm` divides 10 mm and there is no offset.
    """
    across, along = round(2 * _HALF_MM / voxel_mm), round(150 / voxel_mm)
    side = voxel_mm * (1 - across) / 2
    first = _SKIN_MM + voxel_mm / 2 - offset_mm
    grid = Grid((side, first, side), (voxel_mm,) * 3, (across, along, across))

    def slab(name: str, kind: str, start: float, end: float) -> Drawing:
        corners = [(-_HALF_MM, start), (_HALF_MM, start), (_HALF_MM, end), (-_HALF_MM, end)]
        return Drawing(name, kind, [np.array([(*c, z) for c in corners]) for z in grid.axis_mm(2)])

    front = _SKIN_MM + PLATE_FROM_MM
    rois = [slab("Body", "EXTERNAL", _SKIN_MM, 45), slab("Plate", "", front, front + thickness_mm)]
    write_case(folder, "TANK", Volume(grid, np.zeros(grid.shape, np.float32)), rois)
    beam = Beam(Aim(0, 0, (0, 0, 0), "HFS"), (Layer(ENERGY_MEV, np.zeros((1, 2)), np.ones(1)),))
    plan = ion_plan_dataset(
        Heading(tpsbridge.read_case(folder), Target("Body", 1), ""),
        IonPlan((beam,), 1),
        generic_protons(),
    )
    (folder / "RP.dcm").write_bytes(encode(plan))


def core_sigma_mm(x_mm: FloatArray, profile: FloatArray) -> float:
    """Of the Gaussian that fits a profile above a quarter of its height."""
    core = profile > profile.max() / 4
    bend = np.polyfit(x_mm[core], np.log(profile[core]), 2, w=np.sqrt(profile[core]))[0]
    return float(np.sqrt(-0.5 / bend))


def sigma_mm(folder: Path, override: dict[str, Any] | None, grid_mm: float, **keys: Any) -> float:
    """In the RT Dose, with the plate overridden so. `keys` are those of `recompute`."""
    protocol = tpsbridge.Protocol(
        particle="proton",
        prescription={"roi": "Body", "dose_gy": 1, "fractions": 1},
        beams=[{"gantry": 0}],
        overrides=[{"roi": "Plate"} | override] if override else [],
    )
    case, plan = tpsbridge.read_case(folder), folder / "RP.dcm"
    result = tpsbridge.recompute(
        case, plan, machine="generic", grid_mm=grid_mm, protocol=protocol, **keys
    )
    dose = read_dose(Source("RD.dcm", result.files["RD.dcm"])).volume
    x, depths = dose.grid.axis_mm(0), dose.grid.axis_mm(1) - _SKIN_MM
    profiles, after = dose.values.sum(axis=0), int(np.searchsorted(depths, DEPTH_MM))
    sigmas = [core_sigma_mm(x, profiles[row]) for row in (after - 1, after)]
    return float(np.interp(DEPTH_MM, depths[after - 1 : after + 1], sigmas))


def report(scratch: Path) -> None:
    for voxel_mm, offset_mm, grid_mm in ((1.0, 0.0, 1.0), (2.0, 0.0, 2.0), (3.0, 0.4, 3.0)):
        print(f"σ in mm, on CT voxels of {voxel_mm:g} mm and a dose grid of {grid_mm:g} mm")
        for (material, thickness_mm), wanted in SIGMAS_MM.items():
            folder = scratch / f"{material}-{thickness_mm:g}-{voxel_mm:g}"
            write_tank(folder, thickness_mm, voxel_mm, offset_mm)
            line = f"  {thickness_mm:g} mm of {material}: theory {wanted:.2f}"
            for name, keys in ENGINES.items():
                found = sigma_mm(folder, {"material": material}, grid_mm, **keys)
                line += f", {name} {found:.2f} ({found / wanted - 1:+.1%})"
            print(line, flush=True)
