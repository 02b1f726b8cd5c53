import numpy as np
import pytest
from scipy.optimize import nnls

from tpsengine.optimisation.descent import minimise


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_the_non_negative_least_squares_solution(seed):
    random = np.random.default_rng(seed)
    matrix, wanted = random.random((80, 30)), 5 * random.random(80)

    def evaluate(x):
        residual = matrix @ x - wanted
        return residual @ residual, lambda: 2 * matrix.T @ residual

    costs = []
    found = minimise(evaluate, np.ones(30), np.zeros(30), np.ones(30, bool), 500, 0, costs.append)
    assert found == pytest.approx(nnls(matrix, wanted)[0], abs=1e-3)
    assert costs == sorted(costs, reverse=True)


def test_bounds_and_fixed_variables_hold():
    def evaluate(x):
        return (x - 2) @ (x - 2), lambda: 2 * (x - 2)

    lower, movable = np.array([0.0, 3, 0]), np.array([True, True, False])
    found = minimise(evaluate, np.full(3, 5.0), lower, movable, 50, 0, lambda cost: None)
    assert found == pytest.approx([2, 3, 5], abs=1e-4)
