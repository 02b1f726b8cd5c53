"""Every arc solver and three-beam IMPT on both targets of the arc paper: its tables 3 and 4."""

import sys

import pydicom
from harness import case, changed, plan, referee, summary

SOLVERS = ("auto", "fista", "elo-spat", "local-search", "sparc", "mip")
TARGETS = {"small": "Small", "expanded": "Expanded"}
COLUMNS = (
    "D5 − D95", "D98", "D50", "Greatest", "CI", "Ups", "Downs", "Switching, s", "Layers", "Spots",
    "Own cost", "Cost", "s",
)  # fmt: skip


def row(size: str, method: str) -> list[str]:
    """Doses and switches are the referee's. D5 − D95 and D98 are scaled to a D50 of 60 Gy."""
    name, target = f"abdomen-arc-{size}", TARGETS[size]
    beams = [{"gantry": angle} for angle in (90, 45, 0)]
    keys = (
        {"method": {"solver": method}}
        if method in SOLVERS
        else {"method": None, "arcs": None, "beams": beams}
    )
    run, out = plan("abdomen", changed(name, **keys))
    doses, found, ours = (
        referee("dvh", case("abdomen"), out / "RD.dcm", target)[target],
        referee("plan", out),
        summary(out),
    )
    dose, scale = pydicom.dcmread(out / "RD.dcm"), 60 / doses["D50"]
    figures = (
        f"{scale * (doses['D5'] - doses['D95']):.2f}",
        f"{scale * doses['D98']:.1f}",
        f"{doses['D50']:.2f}",
        f"{dose.pixel_array.max() * dose.DoseGridScaling:.1f}",
        f"{ours['target']['conformity_rtog_95']:.1f}",
        *(found[key] for key in ("switch_ups", "switch_downs", "switching_s", "layers", "spots")),
        f"{ours['optimisation'].get('search_cost', float('nan')):.3g}",
        f"{ours['optimisation']['cost']:.3g}",
        f"{run.seconds:.0f}",
    )
    return [method, *map(str, figures)]


def main() -> None:
    for size in TARGETS:
        print(f"\n| {size} | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 1)}|")
        for method in sys.argv[1:] or (*SOLVERS, "impt"):
            print(f"| {' | '.join(row(size, method))} |", flush=True)


if __name__ == "__main__":
    main()
