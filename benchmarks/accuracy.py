"""Our RT Dose against MCsquare's recomputation of the exported plan, with no rescaling."""

import sys

from harness import REFERENCE, SCRATCH, case, changed, plan, referee, tool

CASES = {
    "prostate-impt": ("prostate", "PTV", {}),
    "head-impt": ("head-proton", "CTV", {}),
    "prostate-arc": ("prostate", "PTV", {"method": {"export": "static"}}),
}
PROTONS = 5_000_000


def main() -> None:
    machine = REFERENCE / "machines" / "iba-dedicated-nozzle.txt"
    for protocol_name in sys.argv[1:] or CASES:
        name, target, keys = CASES[protocol_name]
        _, out = plan(name, changed(protocol_name, **keys))
        doses = SCRATCH / f"{name}.npz", out / "RD.dcm"
        tool("opentps", "mcsquare_dose.py", case(name), out / "RP.dcm", machine, doses[0], PROTONS)
        theirs, ours = (referee("dvh", case(name), dose, target)[target]["mean"] for dose in doses)
        print(
            f"{protocol_name}: target mean {ours:.2f} Gy against {theirs:.2f} "
            f"({ours / theirs - 1:+.2%})"
        )
        for limit in (3, 2):
            print(f"  gamma {limit} %/{limit} mm: {referee('gamma', *doses, limit, limit)} %")


if __name__ == "__main__":
    main()
