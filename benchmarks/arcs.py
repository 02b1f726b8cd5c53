"""Every arc solver, no search and IMPT: `python arcs.py [small] [expanded] [head-neck]`.

The first two are the targets of the arc paper's tables 3 and 4.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from harness import case, changed, plan, protocol, referee, summary

import tpsbridge

SOLVERS = ("sweep", "auto", "fista", "elo-spat", "local-search", "sparc", "mip")
COLUMNS = (
    "D5 − D95", "On 1 mm", "D98", "Dmax", "CI", "Ups", "Switching, s", "Layers",
    "Delivery (moving), s", "Found: cost, layers, ups", "Cost", "s",
)  # fmt: skip


@dataclass(frozen=True)
class Table:
    case: str
    protocol: Path
    target: str
    dose_gy: float
    beams: tuple[int, ...]  # for IMPT


TABLES = {
    "small": Table("abdomen", protocol("abdomen-arc-small"), "Small", 60, (90, 45, 0)),
    "expanded": Table("abdomen", protocol("abdomen-arc-expanded"), "Expanded", 60, (90, 45, 0)),
    "head-neck": Table(
        "openkbp/pt_242",
        Path(__file__).with_name("head-neck-arc.yaml"),
        "PTV70",
        70,
        (200, 315, 45, 160),
    ),
}


def spread_on_1_mm(table: Table, out: Path) -> float:
    """D5 − D95 of the exported plan, recalculated on voxels that it was not optimised on."""
    keys = tpsbridge.Protocol.read(table.protocol)
    patient = tpsbridge.read_case(case(table.case))
    fine = tpsbridge.recompute(
        patient, out / "RP.dcm", machine=keys.machine, ct_calibration=keys.ct_calibration, grid_mm=1
    )
    file = fine.write(out / "fine") / "RD.dcm"
    doses = referee("dvh", case(table.case), file, table.target)[table.target]
    return float(table.dose_gy * (doses["D5"] - doses["D95"]) / doses["D50"])


def row(table: Table, method: str) -> list[str]:
    """Doses and switches are the referee's. D5 − D95, D98 and CI have the prescription as D50."""
    keys = {"method": None, "arcs": None, "beams": table.beams}
    keys = {"method": {"solver": method}} if method in SOLVERS else keys
    run, out = plan(table.case, changed(table.protocol, **keys))
    doses = referee("dvh", case(table.case), out / "RD.dcm", table.target)[table.target]
    found, ours, file = referee("plan", out), summary(out), pydicom.dcmread(out / "RD.dcm")
    assert not found["faults"], found["faults"]
    dose, scale = file.pixel_array * float(file.DoseGridScaling), table.dose_gy / doses["D50"]
    treated_cc = (
        np.count_nonzero(scale * dose >= table.dose_gy) * ours["dose"]["grid_mm"] ** 3 / 1000
    )
    own = ours["optimisation"].get("before_repair")
    figures = (
        f"{scale * (doses['D5'] - doses['D95']):.2f}",
        f"{spread_on_1_mm(table, out):.2f}",
        f"{scale * doses['D98']:.1f}",
        f"{dose.max():.1f}",
        f"{treated_cc / doses['cc']:.2f}",
        *(found[key] for key in ("switch_ups", "switching_s", "layers")),
        f"{ours['plan']['delivery_time_s']['total']:.0f} ({ours['plan']['moving_gantry_s']:.0f})",
        f"{own['cost']:.4g}, {own['layers']}, {own['switch_ups']}" if own else "",
        f"{ours['optimisation']['cost']:.4g}",
        f"{run.seconds:.0f}",
    )
    return [{"sweep": "No search", "impt": "IMPT"}.get(method, f"`{method}`"), *map(str, figures)]


def main() -> None:
    for name in sys.argv[1:] or TABLES:
        print(f"\n| {name} | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 1)}|")
        for method in (*SOLVERS, "impt"):
            print(f"| {' | '.join(row(TABLES[name], method))} |", flush=True)


if __name__ == "__main__":
    main()
