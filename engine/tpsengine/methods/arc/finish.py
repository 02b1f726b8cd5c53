"""From chosen layers to a deliverable plan: true to the final dose, the least MU and the bounds."""

from dataclasses import replace

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.errors import InputError
from tpsengine.methods.arc.clock import Clock
from tpsengine.methods.arc.model import Choice, Model
from tpsengine.methods.problem import IonProblem
from tpsengine.optimisation.minimum_mu import meet_minimum_mu, minimum_meterset, require_spots
from tpsengine.plans.ions import Arc, Beam, IonPlan
from tpsengine.plans.scan_path import in_delivery_order

_ROUNDS, _ITERATIONS = 3, 150
_REPAIRS, _REPAIR_ITERATIONS = 4, 25
_BOUND_ROUNDS, _BOUND_MARGIN = 8, 0.002


def plan_of(problem: IonProblem, model: Model, metersets: FloatArray) -> IonPlan:
    """Each arc's control points that have spots."""
    parts = np.split(metersets, np.cumsum([point.candidates.count for point in model.points])[:-1])
    beams: list[Beam] = []
    arcs = []
    for number, request in enumerate(problem.arcs):
        first = len(beams)
        for point, part in zip(model.points, parts, strict=True):
            if point.arc == number and part.any():
                beams.append(point.candidates.beam(part))
        arcs += [Arc(range(first, len(beams)), request.clockwise)] * (len(beams) > first + 1)
    return IonPlan(tuple(beams), problem.fractions, tuple(arcs))


def realigned(problem: IonProblem, model: Model, choice: Choice) -> Model:
    """So that it gives the final dose at these weights."""
    final = model.engine.dose_gy(plan_of(problem, model, choice.metersets)) * problem.rbe
    missing = final - model.dose(choice.layers, choice.metersets)[: len(final)]
    return replace(model, background=model.background + np.tile(missing, model.scenarios))


def finish(
    problem: IonProblem, model: Model, choice: Choice, polish: bool, clock: Clock
) -> tuple[IonPlan, Choice]:
    """The layers stay, or some of them. Without `polish` the weights only get a common factor."""

    def watch(_: float) -> None:
        clock.is_up()

    model = model.robust or model
    for _ in range(_ROUNDS):
        model = realigned(problem, model, choice)
        choice = (
            model.descend(choice.layers, choice.metersets, _ITERATIONS, watch)
            if polish
            else _scaled(model, choice)
        )
    if problem.bounds:
        model, choice = _within_bounds(problem, model, choice)
    model, layers = realigned(problem, model, choice), choice.layers

    def repair(start: FloatArray, lower: FloatArray, movable: BoolArray) -> FloatArray:
        iterations = _REPAIR_ITERATIONS * (4 if problem.bounds else 1)
        return (
            model.descend(layers, start, iterations, watch, (lower, movable)).metersets
            if polish
            else start
        )

    least = minimum_meterset(choice.metersets[model.spots_of(layers)], problem.spots.min_mu)
    metersets = meet_minimum_mu(choice.metersets, least, _REPAIRS, repair)
    require_spots(metersets, problem.spots.min_mu)
    plan = plan_of(problem, model, metersets)
    if problem.bounds:
        _require_bounds(problem, problem.engine.dose_gy(plan) * problem.rbe)
    return replace(plan, beams=tuple(map(in_delivery_order, plan.beams))), model.choice(
        layers, metersets
    )


def _scaled(model: Model, choice: Choice) -> Choice:
    return min(
        (model.choice(choice.layers, f * choice.metersets) for f in np.linspace(0.9, 1.1, 81)),
        key=lambda c: c.cost,
    )


def _within_bounds(problem: IonProblem, model: Model, choice: Choice) -> tuple[Model, Choice]:
    """Make the bounds a little tighter, and their penalties ever heavier."""
    own = len(problem.objectives)
    for step in range(_BOUND_ROUNDS):
        tightened = (
            replace(
                one,
                weight=4 * one.weight,
                dose_gy=bound.limit.dose_gy
                * (1 + _BOUND_MARGIN * (1 if one.kind == "min" else -1)),
                volumes=np.full(len(one.voxels), 1e-3),
            )
            for one, bound in zip(model.objectives[own:], problem.bounds, strict=True)
        )
        model = replace(model, objectives=(*model.objectives[:own], *tightened))
        choice = model.descend(choice.layers, choice.metersets, 2 * _ITERATIONS)
        model = realigned(problem, model, choice)
        dose = model.dose(choice.layers, choice.metersets)
        excess = max(
            (
                (dose[one.voxels] / max(one.dose_gy, 1e-6) - 1) * (1 if one.kind == "max" else -1)
            ).max()
            for one in model.objectives[own:]
        )
        if step and excess < _BOUND_MARGIN / 3:
            break
    return model, choice


def _require_bounds(problem: IonProblem, dose: FloatArray) -> None:
    missed = []
    for bound in problem.bounds:
        own, limit = dose[bound.limit.voxels], bound.limit.dose_gy
        if own.min() < limit if bound.limit.kind == "min" else own.max() > limit:
            worst = own.min() if bound.limit.kind == "min" else own.max()
            missed.append(
                f'"{bound.name}" has {worst:.2f} Gy against its {bound.limit.kind}_gy of {limit:g}'
            )
    if missed:
        raise InputError(
            f"No plan was found within dose_bounds. In the best one {', and '.join(missed)}. That "
            "does not prove that there is none. Widen the bounds, or allow more switches or "
            "layers."
        )
