"""Mixed-integer programming: the whole problem if it is small, else large neighbourhood search."""

from dataclasses import replace

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.pencil_beam.layers import adjoint, columns, forward
from tpsengine.errors import InputError
from tpsengine.methods.arc.auto import best_start
from tpsengine.methods.arc.clock import Clock
from tpsengine.methods.arc.hinges import Hinge, hinges
from tpsengine.methods.arc.model import Choice, Model
from tpsengine.methods.arc.program import Columns, solve_program
from tpsengine.methods.arc.trade import Trade

ITERATIONS = 10
TIME_LIMIT_S = 240.0  # unless one is given: branch and bound has no other end in sight
_WHOLE_SPOTS, _WHOLE_ENTRIES = 600, 400_000
_ROWS, _NEW_SHARE, _MOST_NEW = 500, 0.05, 30
_SPOTS_A_NEW_LAYER, _FREED_SPOTS, _NODES = 4, 80, 10
_GREATEST = 1.5  # I: a spot alone gives at most this share of the highest wanted dose
_BROKEN_BOUND = 100.0  # in a neighbourhood a bound may be passed, at this many times its weight


def search(
    model: Model,
    bound_count: int,
    random: np.random.Generator,
    clock: Clock,
    trade: Trade,
    iterations: int,
) -> tuple[Choice, dict[str, object]]:
    """The last `bound_count` objectives are hard bounds. Also returns figures for the summary."""
    best, spots = best_start(model, clock, trade), len(model.tables.lattice)
    # The trade's price is on the root of the cost, and the program's on the linear fidelity.
    scale = _fidelity(model, best, bound_count) / max(np.sqrt(best.cost), 1e-9)
    priced = replace(trade, price_per_s=trade.price_per_s * scale)
    if spots <= _WHOLE_SPOTS and spots * model.row_count <= _WHOLE_ENTRIES:
        return _whole(model, bound_count, best, priced, clock)

    def value(choice: Choice) -> float:
        seconds = model.menu.switching(choice.layers).irradiation_s
        fits = trade.admits(seconds) and model.menu.allows(choice.layers)
        return (
            _fidelity(model, choice, bound_count) + priced.price_per_s * seconds if fits else np.inf
        )

    gap, done = 1.0, 0
    while done < iterations and not clock.is_up(done / iterations):
        found, gap = _neighbourhood(model, bound_count, best, priced, random, clock)
        best, done = min(best, found, key=value), done + 1
        clock.costs.append(best.cost)
    return best, {"gap": round(gap, 6), "gap_of": "the last neighbourhood", "neighbourhoods": done}


def _terms(model: Model, dose: FloatArray, bound_count: int) -> tuple[list[Hinge], list[Hinge]]:
    own = len(model.objectives) - bound_count
    bounds = hinges(model.objectives[own:], dose)
    return hinges(model.objectives[:own], dose), [
        replace(h, weight=_BROKEN_BOUND * h.weight) for h in bounds
    ]


def _fidelity(model: Model, choice: Choice, bound_count: int) -> float:
    dose = model.dose(choice.layers, choice.metersets)
    soft, hard = _terms(model, dose, bound_count)
    return sum(one.violation(dose) * one.weight for one in soft + hard)


def spot_columns(model: Model, spots: IntArray) -> tuple[Columns, FloatArray]:
    """And the greatest meterset of each, for which its column stands."""
    layers = model.layer_of_spot[spots]
    doses = columns(model.tables, layers, spots, model.row_count)
    top_gy = _GREATEST * max(one.dose_gy for one in model.objectives if one.wants_dose)
    greatest = top_gy / np.maximum(doses.max(axis=1), 0.05 * doses.max(initial=1e-30))
    return Columns(doses * greatest[:, None], layers), greatest


def _whole(
    model: Model, bound_count: int, start: Choice, trade: Trade, clock: Clock
) -> tuple[Choice, dict[str, object]]:
    found, greatest = spot_columns(model, np.arange(len(model.tables.lattice)))
    soft, hard = _terms(model, model.dose(start.layers, start.metersets), bound_count)
    options = {"time_limit": max(clock.left_s, 0.1), "mip_rel_gap": 1e-6}
    answer = solve_program(
        model.menu, found, model.background, soft, hard, trade, options, start.layers, clock.is_up
    )
    clock.is_up()
    if answer.weights is None and answer.proved and hard:
        raise InputError(
            "The dose_bounds cannot be met: the solver proved that no choice of these spots does "
            "so within the limits, on its own model of the dose. Widen the bounds, or allow "
            "more switches or layers."
        )
    figures = {
        "gap": round(answer.gap, 6),
        "gap_of": "the whole problem",
        "proved_optimal": answer.proved,
    }
    if answer.weights is None or not answer.weights.any():
        return start, figures | {"proved_optimal": False}
    return model.choice(model.every_layer, answer.weights * greatest), figures


def _neighbourhood(
    model: Model,
    bound_count: int,
    best: Choice,
    trade: Trade,
    random: np.random.Generator,
    clock: Clock,
) -> tuple[Choice, float]:
    """The layers in use and a random share of the others, on a fresh sample of the voxels.

    A layer in use may go or be scaled, but only some of its spots are free. A new layer brings
    its most promising spots.
    """
    small = model.thinned(_ROWS, model.dose(best.layers, best.metersets), random)
    others = np.setdiff1d(model.every_layer, best.layers)
    new = random.choice(
        others, min(int(np.ceil(_NEW_SHARE * len(others))), _MOST_NEW), replace=False
    )
    slopes = adjoint(model.tables, new, model.cost(best.layers, best.metersets)[1])
    promising = [
        own[np.argsort(slopes[own])[:_SPOTS_A_NEW_LAYER]]
        for own in map(model.spots_of, new[:, None])
    ]
    freed = random.permutation(np.flatnonzero(best.metersets))[:_FREED_SPOTS]
    spots, pattern = np.concatenate([freed, *promising]), 2 * best.metersets
    pattern[freed] = 0
    single, greatest = spot_columns(small, spots)
    held = [
        forward(small.tables, layer, pattern, small.row_count) for layer in best.layers[:, None]
    ]
    both = Columns(np.vstack([single.doses, *held]), np.append(single.layers, best.layers))
    soft, hard = _terms(small, small.dose(best.layers, best.metersets), bound_count)
    options = {"time_limit": max(clock.left_s, 0.1), "mip_max_nodes": _NODES, "mip_rel_gap": 0.01}
    options |= {
        "mip_pscost_minreliable": 0,
        "mip_heuristic_run_rins": False,
        "mip_heuristic_run_rens": False,
        "mip_heuristic_run_root_reduced_cost": False,
        "mip_allow_restart": False,
    }
    answer = solve_program(
        model.menu,
        both,
        small.background,
        soft + hard,
        [],
        trade,
        options,
        best.layers,
        clock.is_up,
    )
    if answer.weights is None or not answer.weights.any():
        return best, answer.gap
    factors = np.zeros(len(model.every_layer))
    factors[best.layers] = answer.weights[len(spots) :]
    metersets = pattern * factors[model.layer_of_spot]
    metersets[spots] = answer.weights[: len(spots)] * greatest
    # The sample is too small to settle the weights, so all of them descend on all voxels.
    return model.descend(np.flatnonzero(model.by_layer(metersets)), metersets, 60), answer.gap
