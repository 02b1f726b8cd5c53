"""Single spots in water, by our Monte Carlo and by MCsquare, with no rescaling."""

import numpy as np
from harness import CALIBRATION, IBA, SCRATCH, mcsquare

import tpsbridge
from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.read.dose import read_dose
from tpsbridge.dicom.write.ion_plan import ion_plan_dataset
from tpsbridge.dicom.write.plans import Heading, Target
from tpsbridge.equipment.catalogue import load_equipment, on_disk
from tpsbridge.sample.files import Drawing, write_case
from tpsbridge.text.sources import Source
from tpsengine.arrays import FloatArray
from tpsengine.geometry.grid import Grid, Volume
from tpsengine.geometry.interpolation import resampled
from tpsengine.machines.ions.pencil import distal_80_mm
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import Beam, IonPlan, Layer

GRID = Grid((-80.0, -150.0, -80.0), (2.0, 2.0, 2.0), (81, 151, 81))
PROTONS = 1_000_000


def widths_mm(plane: FloatArray) -> tuple[float, float]:
    """Of the profile summed along z: at half its height, and its standard deviation."""
    x, profile = GRID.axis_mm(0), plane.sum(axis=0)
    top, half = int(profile.argmax()), profile.max() / 2
    left = np.interp(half, profile[: top + 1], x[: top + 1])
    right = np.interp(-half, -profile[top:], x[top:])
    return float(right - left), float(np.sqrt(profile @ x**2 / profile.sum()))


def main() -> None:
    folder, plan_file = SCRATCH / "water", SCRATCH / "RP.dcm"
    corners = [(-77, -145), (77, -145), (77, 145), (-77, 145)]
    loops = [np.array([(*c, z) for c in corners], float) for z in GRID.axis_mm(2)[2:-2]]
    water = Volume(GRID, np.zeros(GRID.shape, np.float32))
    write_case(folder, "WATER", water, [Drawing("BODY", "EXTERNAL", loops)], "HFS")
    case = tpsbridge.read_case(folder)
    machine = load_equipment("proton", *on_disk(str(IBA), "generic")).machine
    for energy in (100.0, 150.0, 200.0):
        beam = Beam(Aim(0, 0, (0, 0, 0), "HFS"), (Layer(energy, np.zeros((1, 2)), np.ones(1)),))
        dataset = ion_plan_dataset(
            Heading(case, Target("BODY", 1), "spot"), IonPlan((beam,), 1), machine
        )
        plan_file.write_bytes(encode(dataset))
        peer, _ = mcsquare(folder, plan_file, PROTONS)
        result = tpsbridge.recompute(
            case, plan_file, machine=IBA, ct_calibration=CALIBRATION, grid_mm=2, protons=PROTONS
        )
        ours = resampled(read_dose(Source("RD.dcm", result.files["RD.dcm"])).volume, GRID)
        inner = np.s_[2:-2, 3:-3]  # the peer's dose is 0 outside the outline
        doses = [
            dose[inner] * (abs(GRID.axis_mm(0)) < 77) for dose in (ours, np.load(peer)["dose"])
        ]
        curves = [dose.sum(axis=(0, 2)) for dose in doses]
        ranges = [distal_80_mm(GRID.axis_mm(1)[3:-3] + 145, curve) for curve in curves]
        peak = int(curves[1].argmax())
        differences = curves[0][: peak + 1] / curves[1][: peak + 1] - 1
        (width, sigma), (their_width, their_sigma) = (widths_mm(dose[:, peak]) for dose in doses)
        print(
            f"{energy:g} MeV: range {ranges[0]:.2f} mm against {ranges[1]:.2f}; depth dose from "
            f"{differences.min():+.1%} to {differences.max():+.1%} up to the peak; there FWHM "
            f"{width:.2f} mm against {their_width:.2f}, σ {sigma:.2f} against {their_sigma:.2f}"
        )


if __name__ == "__main__":
    main()
