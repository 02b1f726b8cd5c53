"""Longest paths and the mixed-integer program, against trying every sequence."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import highspy
import numpy as np
import pytest
from scipy.optimize import linprog

from tpsengine.errors import InputError
from tpsengine.machines.ions.model import DeliveryTimes
from tpsengine.methods.arc.hinges import Hinge
from tpsengine.methods.arc.pareto import distal_distances, undominated
from tpsengine.methods.arc.program import Columns, solve_program
from tpsengine.methods.arc.sequence import Limits, Menu
from tpsengine.methods.arc.trade import Trade

LIMITS = [
    Limits(),
    Limits(0),
    Limits(1, 6.2),
    Limits(None, 0),
    Limits(None, 1.3, 2),
    Limits(1, None, 2),
]


def menu_of(random, limits, points):
    energies = [
        np.sort(random.choice([100.0, 110, 120, 130], 2, replace=False))[::-1]
        for _ in range(points)
    ]
    return Menu(np.repeat(np.arange(points), 2), np.concatenate(energies), DeliveryTimes(), limits)


def every_sequence(menu):
    count = len(menu.points)
    every = (
        np.array(one) for size in range(1, count + 1) for one in combinations(range(count), size)
    )
    return [one for one in every if menu.allows(one)]


def test_both_time_models_count_as_the_papers_do():
    menu = Menu(np.arange(5), np.array([120.0, 120, 110, 130, 100]), DeliveryTimes(), Limits())
    found = menu.switching(np.arange(5))
    assert (found.ups, found.downs) == (1, 2)
    assert found.switching_s == pytest.approx(5.5 + 2 * 0.6)
    assert found.irradiation_s == pytest.approx(1 + 1.2 + 1.6 + 6.5 + 1.6)


@pytest.mark.parametrize("limits", LIMITS)
def test_the_longest_path_is_the_best_sequence(limits):
    for seed in range(8):
        random = np.random.default_rng(seed)
        menu, scores, price = menu_of(random, limits, 5), random.normal(1, 1, 10), seed % 2 * 0.3

        def value(layers, menu=menu, scores=scores, price=price):
            return scores[layers].sum() - price * menu.switching(layers).irradiation_s

        assert menu.allows(found := menu.best(scores, price))
        assert value(found) == pytest.approx(max(map(value, every_sequence(menu))))


def linear_optimum(doses, least):
    """The mean distance from 1 Gy, by an independent linear program."""
    spots, rows = doses.shape
    slack = np.eye(rows)
    answer = linprog(
        np.append(np.zeros(spots), np.full(2 * rows, 1 / rows)),
        A_eq=np.hstack([doses.T, slack, -slack]),
        b_eq=np.ones(rows),
        bounds=[(0, 1)] * spots + [(0, 1 - least)] * rows + [(0, None)] * rows,
    )
    return answer.fun if answer.success else np.inf


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize(("price", "least"), [(0, 0), (0.01, 0), (0, 0.7), (0, 1)])
def test_the_program_proves_the_enumerated_optimum(limits, price, least):
    random = np.random.default_rng(3)
    menu, layers = menu_of(random, limits, 4), np.repeat(np.arange(8), 2)
    doses, shares = (
        random.uniform(0.2, 0.9, (16, 12)) * (random.random((16, 12)) < 0.3),
        np.full(12, 1 / 12),
    )
    wanted = min(
        linear_optimum(doses[np.isin(layers, one)], least)
        + price * menu.switching(one).irradiation_s
        for one in every_sequence(menu)
    )
    terms = [Hinge(shares, 1, sign, 1, False, False) for sign in (1, -1)]
    bounds = [Hinge(shares, least, -1, 1, False, False)] * bool(least)
    answer = solve_program(
        menu, Columns(doses, layers), np.zeros(12), terms, bounds, Trade(price), {}
    )
    assert answer.proved
    # The program leaves out that the first layer follows no other.
    assert answer.value - price * 0.2 == pytest.approx(wanted, abs=1e-4)
    assert answer.weights is None or menu.allows(np.unique(layers[answer.weights > 1e-9]))


def test_dominated_points_are_dropped():
    assert undominated([(3, 1), (1, 5), (2, 5), (3, 2), (2, 4), (1, 5)]) == [1, 4, 0]


def test_distal_distances_on_a_parabola():
    """Fidelity (1 - t)² has the slope -1 at t = 1/2, and that tangent meets t = 0 at 3/4."""
    left, right = distal_distances(np.array([[0, 1], [0.25, 0.5], [1, 0]]))
    assert left == pytest.approx(0.25 * 0.25 / np.hypot(0.25, 0.5))
    assert right == pytest.approx(0.25 * 0.5 / np.hypot(0.75, 0.5))


def small_program(dose=0.5, **options):
    menu = menu_of(np.random.default_rng(0), Limits(), 4)
    columns = Columns(np.full((8, 3), dose), np.arange(8))
    terms = [Hinge(np.full(3, 1 / 3), 1, sign, 1, False, False) for sign in (1, -1)]
    return solve_program(menu, columns, np.zeros(3), terms, [], Trade(0), options)


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"dose": 1e20}, "refused the problem"), ({"no_such": 1}, "refused its option no_such")],
)
def test_an_error_of_the_solver_is_not_taken_for_an_answer(keys, message):
    with pytest.raises(InputError, match=f"HiGHS, {message}"):
        small_program(**keys)


def test_a_failed_run_of_the_solver_is_an_error(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "run", lambda self: highspy.HighsStatus.kError)
    with pytest.raises(InputError, match="HiGHS, failed"):
        small_program()


def test_the_program_is_solved_after_a_caller_ran_highs_on_more_threads():
    def after_the_caller():
        theirs = highspy.Highs()
        theirs.setOptionValue("output_flag", False)
        theirs.setOptionValue("threads", 2)
        theirs.addVar(0, 1)
        theirs.run()
        return small_program()

    with ThreadPoolExecutor(1) as thread:  # HiGHS keeps its pool for each calling thread
        assert thread.submit(after_the_caller).result().proved
