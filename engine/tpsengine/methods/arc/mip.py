"""Mixed-integer programming: the whole problem if it is small, else large neighbourhood search."""

from dataclasses import replace
from functools import partial

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.pencil_beam.layers import columns, forward
from tpsengine.errors import InputError
from tpsengine.methods.arc import auto
from tpsengine.methods.arc.clock import Clock, has_stalled
from tpsengine.methods.arc.hinges import Hinge, hinges
from tpsengine.methods.arc.model import Choice, Model
from tpsengine.methods.arc.patterns import fitted, gains, without
from tpsengine.methods.arc.program import Columns, solve_program
from tpsengine.methods.arc.trade import Trade

ITERATIONS = 50
TIME_LIMIT_S = 240.0  # unless one is given: branch and bound has no other end in sight
_WHOLE_SPOTS, _WHOLE_ENTRIES = 600, 400_000
_ROWS, _NODES = 1000, 10
_FREED_POINTS, _DRAWS = (1, 4), 6  # in a neighbourhood, and the sequences that it is made of
_PATIENCE, _LEAST_GAIN = 15, 0.002  # neighbourhoods, and the share of the value that they must gain
_BOUNDS_TRIALS, _BOUNDS_SHARE = 20, 0.3  # of `auto`, and of the time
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
    best, spots = auto.best_start(model, clock, trade), len(model.tables.lattice)
    # The trade's price is on the root of the cost, and the program's on the linear fidelity.
    scale = _fidelity(model, best, bound_count) / max(np.sqrt(best.cost), 1e-9)
    priced = replace(trade, price_per_s=trade.price_per_s * scale)
    if spots <= _WHOLE_SPOTS and spots * model.row_count <= _WHOLE_ENTRIES:
        return _whole(model, bound_count, best, priced, clock)

    if bound_count:  # a few points at a time are a slow way into narrow bounds
        best = auto.search(model, random, clock.within(_BOUNDS_SHARE), trade, _BOUNDS_TRIALS)
    best = auto.settled(model, best, trade, clock)
    gap, values, first = 1.0, [_value(model, trade, best)], best.layers
    while len(values) <= iterations and not clock.is_up((len(values) - 1) / iterations):
        found, gap = _neighbourhood(model, bound_count, best, (trade, priced), random, clock)
        best = min(best, found, key=partial(_value, model, trade))
        clock.costs.append(best.cost)
        values.append(_value(model, trade, best))
        if has_stalled(values, _PATIENCE, _LEAST_GAIN):
            break
    return best, {
        "gap": round(gap, 6),
        "gap_of": "the last neighbourhood",
        "neighbourhoods": len(values) - 1,
        "new_layers": len(np.setdiff1d(best.layers, first)),
    }


def _value(model: Model, trade: Trade, choice: Choice) -> float:
    return trade.value(model.menu, choice) if model.menu.allows(choice.layers) else np.inf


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
    top_gy = _GREATEST * max(one.left_gy for one in model.objectives if one.wants_dose)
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
    trades: tuple[Trade, Trade],
    random: np.random.Generator,
    clock: Clock,
) -> tuple[Choice, float]:
    """A stretch of the arc loses its layers, and the program fills it from whole new patterns."""
    menu, dose, (unscaled, trade) = model.menu, model.dose(best.layers, best.metersets), trades
    first, count = int(random.integers(-1, menu.point_count)), int(random.integers(*_FREED_POINTS))
    freed = np.arange(max(first, 0), min(first + count, menu.point_count))
    held = best.layers[~np.isin(menu.points[best.layers], freed)]
    new, patterns = _offered(model, best, freed, held, random), best.metersets.copy()
    if not len(new):
        return best, 0.0
    for layer in new.tolist():
        replaced = best.layers[menu.points[best.layers] == menu.points[layer]]
        own = model.spots_of(np.array([layer]))
        patterns[own] = fitted(without(model, best, dose, replaced), best, layer).metersets[own]
    small = model.thinned(_ROWS, dose, random)
    doses = [forward(small.tables, one, 2 * patterns, small.row_count) for one in new[:, None]]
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
        menu, Columns(np.array(doses), new), small.dose(held, patterns), soft + hard, [], trade,
        options, None, clock.is_up, held,
    )  # fmt: skip
    if answer.weights is None or not len(chosen := np.union1d(held, new[answer.weights > 0])):
        return best, answer.gap
    factors = np.ones(len(menu.points))
    factors[new] = 2 * answer.weights
    start = patterns * factors[model.layer_of_spot]
    return auto.judged(model, best, chosen, start, unscaled, clock), answer.gap


def _offered(
    model: Model, best: Choice, freed: IntArray, held: IntArray, random: np.random.Generator
) -> IntArray:
    """The new layers of a few allowed sequences, drawn by what they would gain in the gap."""
    menu = model.menu
    others = np.setdiff1d(np.flatnonzero(np.isin(menu.points, freed)), best.layers)
    gained = gains(model, others, model.cost(best.layers, best.metersets)[1])[others] + 0.05
    scores, drawn = np.full(len(menu.points), -np.inf), []
    scores[held] = 1e3
    for _ in range(_DRAWS):
        scores[others] = gained * np.exp(0.5 * random.standard_normal(len(others)))
        drawn.append(menu.best(scores, 1e-4))
    return np.intersect1d(np.concatenate(drawn), others)
