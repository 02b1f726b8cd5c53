"""The angle search: "variants" as in its paper's table 3, or "patients" through a server."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from harness import (
    SCRATCH,
    TPSBRIDGE,
    case,
    changed,
    plan,
    protocol,
    referee,
    run,
    server_process,
    summary,
)

SEEDS = range(3)
PAPER = (6.56, 6.01, 6.33, 6.65, 6.41, 6.25, 5.93, 5.35, 6.12, 6.04, 6.90, 6.24)  # mean gains, %


def gains(beams: int, variant: int, seed: int) -> tuple[float, float]:
    """In %: of the fluence's cost in the search, and of the exported plan's on all voxels."""
    even = [{"gantry": round(360 * n / beams, 1)} for n in range(beams)]
    keys = changed("head-neck-angles", beams=even, angle_search={"variant": variant}, seed=seed)
    out = SCRATCH / f"{beams}-{variant}-{seed}"
    run(
        *TPSBRIDGE,
        "plan",
        case("head-neck"),
        "--protocol",
        keys,
        "--out",
        out,
        NUMBA_NUM_THREADS="1",
    )
    found = summary(out)["optimisation"]["angle_search"]
    first, *_, last = found["search_costs"]
    return 100 * (1 - last / first), 100 * (1 - found["cost"] / found["start_cost"])


def variants() -> None:
    case("head-neck")
    rows = [*((5, variant) for variant in range(1, 13)), (7, 9)]
    print("| Beams | Variant | Search, % | Exported, % | Its span | Paper, % |")
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        waiting = {row: [pool.submit(gains, *row, seed) for seed in SEEDS] for row in rows}
        for (beams, variant), runs in waiting.items():
            search, exported = np.array([one.result() for one in runs]).T
            print(
                f"| {beams} | {variant} | {search.mean():.1f} | {exported.mean():.1f} | "
                f"{exported.min():.1f} to {exported.max():.1f} | "
                f"{f'{PAPER[variant - 1]:.1f}' if beams == 5 else ''} |",
                flush=True,
            )


def patients() -> None:
    with server_process() as (_, address):
        timed, out = plan("head-neck", protocol("head-neck-angles"), address)
    found = summary(out)
    print(f"head-neck-angles through submit: {timed.seconds:.0f} s, {referee('plan', out)}")
    print(f"  goals met: {found['goals_met']}; {_moved(found)}")
    beams = [{"gantry": 0}, {"gantry": 180}]
    for keys in ({}, {"angle_search": {"iterations": 200}}):
        timed, out = plan("prostate", changed("prostate-impt", beams=beams, **keys))
        found = summary(out)
        print(
            f"prostate, {_moved(found) if keys else 'gantry 0 and 180'}: {timed}, cost "
            f"{found['optimisation']['cost']}, rectum {found['rois']['Rectum']['mean_gy']} Gy"
        )


def _moved(found: dict) -> str:
    search = found["optimisation"]["angle_search"]
    return (
        f"to gantry {search['gantry']}, from a cost of {search['start_cost']} to {search['cost']}"
    )


if __name__ == "__main__":
    {"variants": variants, "patients": patients}[sys.argv[1]]()
