"""Full ITP as whole processes: `python full_itp.py [box] [lung]`."""

import sys
from pathlib import Path

import numpy as np
import pydicom
from harness import changed, plan, protocol, referee, summary


def box_rmsd_gy(out: Path) -> float:
    dataset = pydicom.dcmread(out / "RD.dcm")
    dose = dataset.pixel_array * float(dataset.DoseGridScaling)
    x, y, z = (np.indices(dose.shape).T[..., ::-1] + dataset.ImagePositionPatient).T
    # The phantom's own measures, so that no rasteriser has a say. The grid is 1 mm.
    block = (abs(x) < 20) & (abs(y) < 15) & (abs(z) < 10)
    ptv, oar = block & ~((abs(x) < 9) & (y > -3)), block & (abs(x) < 6) & (y > 0)
    return float(np.sqrt(np.mean(np.append(dose[ptv] - 16, dose[oar]) ** 2)))


def box() -> None:
    for polish in (True, False):
        run, out = plan("box", changed("box-full-itp", method={"polish": polish}))
        print(
            f"box, polish {polish}: {run}; RMSD {box_rmsd_gy(out):.3f} Gy; {referee('plan', out)}"
        )


def lung() -> None:
    for name in ("lung-full-itp", "lung-impt"):
        run, out = plan("lung", protocol(name))
        found, faults = summary(out), referee("plan", out)["faults"]
        beams = [beam["gantry"] for beam in found["plan"]["beams"]]
        print(
            f"{name}: {run}; cost {found['optimisation']['cost']:.0f}; {found['goals']}; delivery "
            f"{found['plan']['delivery_time_s']['total']:.0f} s from {beams}; faults {faults}"
        )


if __name__ == "__main__":
    parts = {"box": box, "lung": lung}
    for word in sys.argv[1:] or parts:
        parts[word]()
