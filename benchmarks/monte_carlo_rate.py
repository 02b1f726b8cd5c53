"""Protons a second, beside release 0.1.0 in the same run: medians of five, taken in turn."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

from harness import (
    CALIBRATION,
    IBA,
    SCRATCH,
    TPSBRIDGE,
    as_released,
    case,
    plan,
    protocol,
    run,
    summary,
)

PROTONS = 5_000_000
CASES = {"prostate": "prostate-impt", "head-proton": "head-impt"}
COMMANDS = {"0.1.0": partial(as_released, "a2a6c67"), "now": partial(run, *TPSBRIDGE)}


def rate(release: str, name: str, plan_file: Path, protons: int = PROTONS) -> float:
    """The time includes building the tables and summing the batches."""
    out = Path(tempfile.mkdtemp(dir=SCRATCH))
    options = "--machine", IBA, "--ct-calibration", CALIBRATION, "--protons", protons
    COMMANDS[release]("dose", case(name), "--plan", plan_file, *options, "--out", out)
    return protons / summary(out)["timings_s"]["simulating_protons"]


if __name__ == "__main__":
    for number, (name, keys) in enumerate(CASES.items()):
        file = plan(name, protocol(keys))[1] / "RP.dcm"
        for release in () if number else COMMANDS:
            rate(release, name, file, 1000)  # compiles the kernels
        rates = [[rate(release, name, file) for release in COMMANDS] for _ in range(5)]
        then, now = map(statistics.median, zip(*rates, strict=True))
        print(f"{name}: {then:,.0f} and now {now:,.0f} protons a second, {now / then:.2f} times")
