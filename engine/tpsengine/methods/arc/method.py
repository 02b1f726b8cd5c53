"""The `arc` method: one plan by any of its solvers, or a Pareto front."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tpsengine.errors import InputError
from tpsengine.methods import impt
from tpsengine.methods.arc import auto, local_search, mip, proximal, sparc
from tpsengine.methods.arc.clock import Clock
from tpsengine.methods.arc.elo_spat import EloSpat
from tpsengine.methods.arc.finish import finish, realigned
from tpsengine.methods.arc.fista import FistArcPt
from tpsengine.methods.arc.model import Choice, Model, build_model
from tpsengine.methods.arc.pareto import Point, search_front
from tpsengine.methods.arc.points import control_points
from tpsengine.methods.arc.sequence import Limits
from tpsengine.methods.arc.sweeps import first_sequence
from tpsengine.methods.arc.trade import Trade
from tpsengine.methods.problem import BeamRequest, IonProblem, Solution
from tpsengine.plans.ions import IonPlan
from tpsengine.progress import SEARCHING_FRONT, Progress

_ITERATIONS = {
    "auto": auto.TRIALS,
    "fista": proximal.ITERATIONS,
    "elo-spat": proximal.ITERATIONS,
    "local-search": local_search.ITERATIONS,
    "sparc": sparc.ITERATIONS,
    "mip": mip.ITERATIONS,
}
_POINTS_A_SWITCH_UP = 20  # where no limit is given
_SHARE_FOR_A_FRONT = 0.2  # of the iterations, since each point starts from its neighbours
_FRONT_LIMIT_S = 720.0  # for mip, unless one is given
_REFERENCE_ITERATIONS = 500
_FINE_MM = 3.0


@dataclass(frozen=True)
class Options:
    """docs/arcs.md describes them."""

    solver: str = "auto"
    max_switch_ups: int | None = None
    max_switching_s: float | None = None
    max_layers_per_point: int = 1
    iterations: int | None = None
    time_limit_s: float | None = None
    polish: bool = True
    export: str = "arc"
    pareto_points: int | None = None


def solve(problem: IonProblem, progress: Progress, **keys: Any) -> Solution[IonPlan]:
    options = Options(**keys)
    progress("Placing spots", 0.0)
    points, notes = control_points(problem)
    if (
        options.max_switch_ups is None
        and options.max_switching_s is None
        and not options.pareto_points
    ):
        most = (
            len(points) * options.max_layers_per_point // _POINTS_A_SWITCH_UP
            + len(problem.arcs)
            - 1
        )
        options = replace(options, max_switch_ups=most)
        notes.append(
            f"The protocol sets no limit on switching, so {most} switch-up(s) were allowed."
        )
    if (grid_mm := max(problem.engine.patient.grid.spacing_mm)) > _FINE_MM:
        notes.append(
            f"An arc's few sharp layers can leave hot spots between the points of a {grid_mm:g} mm "
            "grid. Recompute the plan on a finer one."
        )
    if options.iterations is None:
        share = _SHARE_FOR_A_FRONT if options.pareto_points else 1
        options = replace(options, iterations=round(share * _ITERATIONS[options.solver]))
    if options.solver == "mip" and options.time_limit_s is None:
        options = replace(
            options, time_limit_s=_FRONT_LIMIT_S if options.pareto_points else mip.TIME_LIMIT_S
        )

    progress("Tracing beams", 0.0)
    limits = Limits(options.max_switch_ups, options.max_switching_s, options.max_layers_per_point)
    model = build_model(problem, points, limits)
    layers = first_sequence(model)
    model = realigned(problem, model, model.descend(layers, model.even_weights(layers), 20))
    figures: dict[str, object] = {
        "control_points": len(points),
        "candidate_layers": len(model.every_layer),
        "candidate_spots": len(model.curvatures),
    }
    chosen = {key: value for key, value in vars(options).items() if value is not None}
    random = np.random.default_rng(problem.seed)
    if options.pareto_points:
        return _front(
            problem,
            model,
            options,
            random,
            progress,
            Solution(IonPlan((), 0), figures, tuple(notes), chosen),
        )

    clock = Clock(progress, "Choosing layers", options.time_limit_s)
    choice, own = _search(problem, model, options, random, clock, Trade())
    plan, _ = finish(problem, model, choice, options.polish, Clock(progress, "Optimising"))
    if clock.ran_out:
        notes.append("The search ended at its time limit, so another run may give another plan.")
    notes += [
        f"Arc {n} was left out, since it got no spot."
        for n, arc in enumerate(problem.arcs, 1)
        if not any(replace(beam.aim, shifter=None) in arc.aims for beam in plan.beams)
    ]
    if idle := len(points) - len(plan.beams):
        notes.append(f"{idle} of {len(points)} control points got no spot, and were left out.")
    figures |= own | {"search_cost": float(f"{choice.cost:.6g}")}
    return Solution(
        _as_asked(plan, options), figures, tuple(notes), chosen, costs=tuple(clock.costs)
    )


def _search(
    problem: IonProblem,
    model: Model,
    options: Options,
    random: np.random.Generator,
    clock: Clock,
    trade: Trade,
) -> tuple[Choice, dict[str, object]]:
    assert options.iterations is not None
    figures: dict[str, object] = {}
    if options.solver == "auto":
        choice = auto.search(model, random, clock, trade, options.iterations)
    elif options.solver == "mip":
        choice, figures = mip.search(
            model, len(problem.bounds), random, clock, trade, options.iterations
        )
    elif options.solver == "local-search":
        choice = local_search.search(model, random, clock, options.iterations)
    elif options.solver == "sparc":
        choice = sparc.search(model, clock, options.iterations)
    else:
        penalty = FistArcPt() if options.solver == "fista" else EloSpat()
        choice = proximal.search(model, penalty, clock, options.iterations)
    # Whatever drops a layer later on cannot add a switch.
    if not model.menu.allows(choice.layers):
        raise RuntimeError(f"The solver {options.solver} broke the limits on its layers.")
    return choice, figures


def _as_asked(plan: IonPlan, options: Options) -> IonPlan:
    return plan if options.export == "arc" else replace(plan, arcs=())


def _front(
    problem: IonProblem,
    model: Model,
    options: Options,
    random: np.random.Generator,
    progress: Progress,
    outline: Solution[IonPlan],
) -> Solution[IonPlan]:
    wanted, parts = options.pareto_points, list[Clock]()
    assert wanted
    reference, notes = _reference(problem, progress)
    clock = Clock(progress, SEARCHING_FRONT, options.time_limit_s)

    def point(trade: Trade) -> Point:
        parts.append(clock.within(1 / max(wanted - len(parts), 1)))
        choice, _ = _search(problem, model, options, random, parts[-1], trade)
        plan, choice = finish(problem, model, choice, options.polish, clock.within())
        return Point(
            _as_asked(plan, options), choice, model.menu.switching(choice.layers).irradiation_s
        )

    front, interrupted = search_front(point, wanted, clock)
    if interrupted or clock.ran_out:
        notes.append(
            f"The search {'was stopped' if interrupted else 'ended at its time limit'} before "
            "the front was complete."
        )
    elif len(front) < wanted:
        notes.append(f"Of {wanted} plans asked for, only {len(front)} differ enough to be kept.")
    if any(part.ran_out for part in parts):
        notes.append("Some plans used up their share of the time limit, so another run may differ.")
    return replace(
        outline,
        plan=front[-1].plan,
        assumptions=(*outline.assumptions, *notes),
        front=tuple(one.plan for one in front),
        reference=reference,
    )


def _reference(problem: IonProblem, progress: Progress) -> tuple[IonPlan | None, list[str]]:
    """IMPT from the protocol's beams, or else from the middle of each arc or along a lone one."""
    shares = (0.5,) if len(problem.arcs) > 1 else (1 / 6, 0.5, 5 / 6)
    aims = {arc.aims[int(share * len(arc.aims))]: arc for arc in problem.arcs for share in shares}
    beams = problem.beams or tuple(BeamRequest(aim, arc.range_shifter) for aim, arc in aims.items())
    try:
        return impt.solve(replace(problem, beams=beams), progress, _REFERENCE_ITERATIONS).plan, []
    except InputError as error:
        return None, [f"There is no IMPT plan for reference. {error}"]
