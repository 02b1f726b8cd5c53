"""Beamlet-free optimisation beside a Monte Carlo matrix: time and memory against the spot count.

The plot is written to the file that is named. With "head" instead, a patient goes through a server.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
from harness import case, changed, mcsquare, plan, referee, server_process, summary

METHODS = {
    "beamlet-free": {"name": "beamlet-free"},
    "matrix": {"name": "impt", "protons": None, "protons_per_spot": 50_000},
}


def goals(out: Path) -> str:
    return ", ".join(f"{one['goal']}: {one['value']:.2f}" for one in summary(out)["goals"])


def cube_protocol(cube: str, method: dict[str, object]) -> Path:
    path = changed("water-cube-beamlet-free", method=method)
    path.write_text(path.read_text().replace("Cube60", cube).replace('"protons": null, ', ""))
    return path


def draw(found: dict[str, list[tuple[float, float, float]]], plot: Path) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    for row, (axis, label) in enumerate(zip(axes, ("Time, s", "Peak memory, GB"), strict=True), 1):
        for name, rows in found.items():
            axis.plot([one[0] for one in rows], [one[row] for one in rows], "o-", label=name)
        axis.set(xlabel="Spots", ylabel=label, xlim=(0, None), ylim=(0, None))
    axes[0].legend()
    figure.savefig(plot, dpi=80)


def cubes(plot: Path) -> None:
    found: dict[str, list[tuple[float, float, float]]] = {name: [] for name in METHODS}
    outs = {}
    for name, method in METHODS.items():
        for cube in ("Cube20", "Cube40", "Cube60"):
            timed, out = plan("water-cube", cube_protocol(cube, method))
            outs[name] = out
            spots = summary(out)["optimisation"]["candidate_spots"]
            found[name].append((spots, timed.seconds, timed.peak_gb))
            print(f"{cube}, {spots:,} spots, {name}: {timed}; {goals(out)}", flush=True)
    draw(found, plot)

    out = outs["beamlet-free"]
    peer, their_rate = mcsquare(case("water-cube"), out / "RP.dcm", 15_000_000)
    dvh, ours = referee("dvh", case("water-cube"), peer, "Cube60")["Cube60"], summary(out)
    rate = ours["dose"]["protons"] / ours["timings_s"]["simulating_protons"]
    print(f"By MCsquare: {dvh}\n{rate:,.0f} protons a second against its {their_rate:,.0f}")


def head() -> None:
    with server_process() as (_, address):
        timed, out = plan(
            "head-proton", changed("head-impt", method=METHODS["beamlet-free"]), address
        )
    protons = summary(out)["protocol"]["method"]["protons"]
    print(f"head-impt through submit: {timed.seconds:.0f} s, {protons:,} protons; {goals(out)}")


if __name__ == "__main__":
    head() if sys.argv[1] == "head" else cubes(Path(sys.argv[1]))
