"""Tables 3 and 4 and figure 3 of the full ITP paper, on the box phantom with the polish off.

    python benchmarks/full_itp_paper.py [PLOT.png]

The doses are the final engine's, in the voxels of the PTV and the OAR. Nothing is exported, since
the random geometry has about a hundred beams.
"""

import sys
import time
from dataclasses import replace
from typing import Any, cast

import matplotlib.pyplot as plt
import numpy as np
from harness import case, protocol
from matplotlib.ticker import LogLocator

import tpsbridge
from tpsbridge.planning.pipeline import set_up
from tpsbridge.planning.problem import pose
from tpsbridge.planning.stopwatch import Stopwatch
from tpsengine.arrays import FloatArray
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.methods.full_itp.method import FullItp
from tpsengine.methods.impt import Impt
from tpsengine.methods.problem import IonProblem, SpotSettings
from tpsengine.parallel import computing
from tpsengine.progress import silent

ALGORITHMS = ("a1-log", "a1-exp", "a2-exp", "a3-opt")
GEOMETRIES: dict[str, dict[str, Any]] = {
    "reference": {"geometry": "beams", "trajectory_spacing_mm": 0.25},
    "fan": {"geometry": "fan", "directions": 4, "gantry_step": 45, "trajectory_spacing_mm": 0.25},
    "random": {
        "geometry": "random",
        "directions": 100,
        "cap_deg": 60,
        "trajectory_spacing_mm": 0.75,
    },
}
SWEEPS = 3200  # for all: our moves take about the same time, whatever their type
SHORT_SWEEPS = (100, 600)
HEADER = "| | s | RMSD | PTV min | max | SD | OAR max | mean | UQ |\n" + "|---" * 9 + "|"


def box_problem() -> IonProblem:
    box, keys = tpsbridge.read_case(case("box")), tpsbridge.Protocol.read(protocol("box-full-itp"))
    setting = set_up(box, keys, keys.machine, keys.ct_calibration, Stopwatch(None, 0.0))
    return cast(IonProblem, pose(setting).problem)


def anneal(problem: IonProblem, **options: Any) -> tuple[Any, float]:
    """The solution, and the seconds that annealing took, without tuning."""
    marks: list[float] = []

    def progress(stage: str, done: float) -> None:
        if stage == "Annealing":
            marks.append(time.perf_counter())

    return FullItp(polish=False, **options).solve(problem, progress), marks[-1] - marks[0]


def row(name: str, problem: IonProblem, solution: Any, seconds: float) -> None:
    ptv, oar = (objective.voxels for objective in problem.objectives)
    patient = problem.engine.patient.subset(np.append(ptv, oar))
    dose: FloatArray = PencilBeam(patient, problem.engine.machine).dose_gy(solution.plan)
    target, organ = dose[: len(ptv)], dose[len(ptv) :]
    rmsd = np.sqrt(np.mean(np.append(target - 16, organ) ** 2))
    figures = rmsd, target.min(), target.max(), target.std(), organ.max(), organ.mean()
    cells = " | ".join(f"{value:.2f}" for value in (*figures, np.percentile(organ, 75)))
    print(f"| {name} | {seconds:.0f} | {cells} |", flush=True)


def main(plot: str = "full-itp.png") -> None:
    whole = box_problem()
    FullItp(spots=10, sweeps=1, polish=False).solve(whole, silent)  # compiles
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
    print(f"Table 3: eight fraction plans of 600 spots\n\n{HEADER}")
    for axis, (name, geometry) in zip(axes, GEOMETRIES.items(), strict=True):
        # The fan and the cap are centred on the first beam, which faces away from the OAR.
        problem = whole if name == "reference" else replace(whole, beams=whole.beams[:1])
        for algorithm in ALGORITHMS:
            options = geometry | {"algorithm": algorithm, "spots": 600}
            runs = [anneal(problem, **options, sweeps=n, fraction_plans=2) for n in SHORT_SWEEPS]
            runs.append(anneal(problem, **options, sweeps=SWEEPS, fraction_plans=8))
            row(f"{name}, {algorithm}", problem, *runs[-1])
            costs = [solution.figures["annealed_costs"] for solution, _ in runs]
            each_s = [seconds / len(own) for (_, seconds), own in zip(runs, costs, strict=True)]
            axis.loglog(each_s, [np.mean(own) for own in costs], "o-", label=algorithm)
        axis.set(title=name, xlabel="Seconds for each fraction plan, on all cores")
        for scale in (axis.xaxis, axis.yaxis):
            scale.set_major_locator(LogLocator(subs=(1, 2, 5)))
            scale.set_major_formatter("{x:g}")
            scale.set_minor_formatter("")
    axes[0].set(ylabel="Objective")
    axes[0].legend()
    figure.savefig(plot, dpi=80)

    print(f"\nTable 4: one plan\n\n{HEADER}")
    three = tuple(beam for beam in whole.beams if beam.aim.gantry_deg != 180)
    lattice = replace(whole, beams=three, spots=SpotSettings(2.0, 2.5, 0.0, whole.spots.min_mu))
    solution, seconds = anneal(lattice, algorithm="sio", fraction_plans=1, sweeps=400)
    row(f"SIO, {solution.figures['trajectories']} spots", lattice, solution, seconds)
    start, solution = time.perf_counter(), Impt(500).solve(lattice, silent)
    row("IMPT on that lattice", lattice, solution, time.perf_counter() - start)
    options = GEOMETRIES["reference"] | {"spots": 600, "sweeps": 3200, "fraction_plans": 1}
    row("full ITP, 600 spots", whole, *anneal(whole, **options))


if __name__ == "__main__":
    with computing(lambda: None):
        main(*sys.argv[1:])
