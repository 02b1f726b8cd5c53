"""Both dose engines against MCsquare's recomputation of an exported plan, with no rescaling."""

import sys

from harness import (
    CALIBRATION,
    IBA,
    SCRATCH,
    TPSBRIDGE,
    case,
    changed,
    mcsquare,
    plan,
    referee,
    run,
    summary,
)

_ON_IBA = {"machine": str(IBA), "ct_calibration": str(CALIBRATION)}
# The case, its target and outline, changes to the protocol, and MCsquare's protons.
CASES = {
    "prostate-impt": ("prostate", "PTV", "BODY", {}, 5_000_000),
    "head-impt": ("head-proton", "CTV", "BODY", {}, 10_000_000),
    "lung-impt": ("lung", "PTV-1", "Patient", _ON_IBA, 10_000_000),
    "prostate-arc": ("prostate", "PTV", "BODY", {"method": {"export": "static"}}, 5_000_000),
}


def main() -> None:
    for protocol_name in sys.argv[1:] or CASES:
        name, target, outline, keys, protons = CASES[protocol_name]
        _, out = plan(name, changed(protocol_name, **keys))
        peer, their_rate = mcsquare(case(name), out / "RP.dcm", protons, outline)
        simulated = SCRATCH / f"{protocol_name}-simulated"
        run(
            *TPSBRIDGE, "dose", case(name), "--plan", out / "RP.dcm", "--machine", IBA,
            "--ct-calibration", CALIBRATION, "--engine", "monte-carlo", "--out", simulated,
        )  # fmt: skip
        found = summary(simulated)
        count, seconds = found["dose"]["protons"], found["timings_s"]["simulating_protons"]
        print(
            f"{protocol_name}: {count:,} protons in {seconds:.1f} s, {count / seconds:,.0f} a "
            f"second against MCsquare's {their_rate:,.0f}"
        )
        for engine, dose in (
            ("MCsquare", peer),
            ("pencil beam", out / "RD.dcm"),
            ("Monte Carlo", simulated / "RD.dcm"),
        ):
            dvh = referee("dvh", case(name), dose, target)[target]
            line = f"  {engine}: target " + ", ".join(
                f"{k} {dvh[k]:.2f}" for k in ("mean", "D95", "D2")
            )
            for percent, mm in ((3, 3), (3, 2), (2, 2)) * (dose != peer):
                line += f"; {percent} %/{mm} mm {referee('gamma', peer, dose, percent, mm)} %"
            print(line, flush=True)


if __name__ == "__main__":
    main()
