import numpy as np
import pytest
from scipy.optimize import minimize

from tests.support import KEYS, spot_lists
from tpsbridge import InputError, Protocol, influence

BEAMS = {"beams": [{"gantry": 0}, {"gantry": 120}, {"gantry": 240}]}


@pytest.fixture(scope="module", params=["proton", "photon"])
def beamlets(case, request):
    return influence(case, Protocol(**KEYS | BEAMS | {"particle": request.param}))


def fitted(case, beamlets):
    """By SciPy alone, for 20 Gy in the target."""
    operator, mask = beamlets.operator, case.mask("Target", like=beamlets.grid).ravel()
    unit = 20 * mask.sum() / (mask @ (operator @ np.ones(operator.shape[1])))

    def cost(weights):
        error = operator @ (unit * weights) - 20
        return mask @ error**2, 2 * unit * (operator.T @ (mask * error))

    start, options = np.ones(operator.shape[1]), {"maxiter": 30}
    bounds = [(0, None)] * len(start)
    return unit * minimize(cost, start, jac=True, bounds=bounds, options=options).x


def test_the_operator_is_linear_and_has_its_adjoint(beamlets):
    operator, random = beamlets.operator, np.random.default_rng(0)
    x, other = random.normal(size=(2, operator.shape[1]))
    dose = operator @ x
    y = dose + dose.std() * random.normal(size=len(dose))
    assert dose @ y == pytest.approx(x @ (operator.T @ y), rel=1e-4)
    assert operator @ (x + other) == pytest.approx(dose + operator @ other, abs=1e-4 * dose.max())
    assert (operator @ np.column_stack([other, x]))[:, 1] == pytest.approx(dose)
    assert set(beamlets.beams) == {0, 1, 2}


def test_another_optimiser_s_weights_become_a_plan_with_their_dose(case, beamlets):
    weights = fitted(case, beamlets)
    result = beamlets.plan(weights)
    wanted, dose = (beamlets.operator @ weights).reshape(beamlets.grid.shape), result.dose.values
    assert result.dose.origin_mm == pytest.approx(beamlets.grid.origin_mm)
    assert np.sqrt(np.mean((dose - wanted)[wanted > 10] ** 2)) < 0.5
    assert result.summary["rois"]["Target"]["d50_gy"] == pytest.approx(20, rel=0.015)


def test_deliverable_spots_stay_and_light_ones_are_refitted(case):
    keys = {"spots": {"min_mu": 0.05}, "robustness": {"range_percent": 3}}
    spots = influence(case, Protocol(**KEYS | keys))
    weights = np.random.default_rng(1).uniform(0, 0.2, len(spots.beams))
    heavy = np.where(weights < 0.05, 0, weights)
    exported = np.concatenate([np.ravel(one[2]) for one in spot_lists(spots.plan(heavy).rt_plan)])
    assert np.sort(exported[exported > 0]) == pytest.approx(np.sort(heavy[heavy > 0]), rel=1e-4)
    summary = spots.plan(weights).summary
    assert summary["plan"]["least_spot_mu"] >= 0.05
    assert summary["plan"]["mu"] == pytest.approx(weights.sum(), rel=0.02)
    assert not summary["robustness"]["optimised"]


def test_a_minimum_mu_that_spoils_the_dose_is_a_warning(case):
    spots = influence(case, Protocol(**KEYS | {"spots": {"min_mu": 0.5}}))
    summary = spots.plan(np.full(len(spots.beams), 0.05)).summary
    assert any("The minimum MU moved the dose" in one for one in summary["warnings"])
    assert summary["plan"]["mu"] == pytest.approx(0.05 * len(spots.beams), rel=0.1)


def test_bad_weights_and_arcs_are_refused(case, beamlets):
    ones = np.ones(len(beamlets.beams))
    for weights, message in (
        (ones[1:], f"Give {len(ones)} weights"),
        (-ones, "none may be negative"),
        (np.nan * ones, "finite"),
        (0 * ones, "maximum dose of 0 Gy"),
        (1e9 * ones, "check their scale"),
    ):
        with pytest.raises(InputError, match=message):
            beamlets.plan(weights)
    arc = {"start": 0, "stop": 90, "step": 10, "direction": "cw"}
    with pytest.raises(InputError, match='no "arcs"'):
        influence(case, Protocol(**KEYS | {"beams": [], "arcs": [arc], "method": {"name": "arc"}}))
