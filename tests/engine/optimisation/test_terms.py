from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from tpsengine.methods.arc.hinges import hinges
from tpsengine.optimisation.cost import cost_and_slopes
from tpsengine.optimisation.objectives import TERMS, Objective
from tpsengine.optimisation.sampling import sample_rows


def objective(kind, count, dose_gy, **options):
    return Objective(kind, np.arange(count), np.full(count, 1 / count), dose_gy, 3.0, **options)


@pytest.mark.parametrize(
    ("kind", "dose_gy", "options", "expected"),
    [
        ("uniform", 20, {}, (100 + 0 + 100 + 400) / 4),
        ("min", 25, {}, (225 + 25) / 4),
        ("max", 25, {}, (25 + 225) / 4),
        ("mean", 20, {}, 25),
        ("mean", 30, {}, 0),
        ("max_dvh", 25, {"volume_share": 0.25}, 25 / 4),
        ("max_dvh", 25, {"volume_share": 0.5}, 0),
        ("min_dvh", 25, {"volume_share": 0.75}, 25 / 4),
        ("max_geud", 20, {"exponent": 2}, (750**0.5 - 20) ** 2),
        ("min_geud", 20, {"exponent": -1}, (20 - 19.2) ** 2),
    ],
)
def test_costs_worked_out_on_four_voxels(kind, dose_gy, options, expected):
    cost, _ = cost_and_slopes(
        [objective(kind, 4, dose_gy, **options)], np.array([10.0, 20, 30, 40])
    )
    assert cost == pytest.approx(3 * expected)


@pytest.mark.parametrize("kind", TERMS)
def test_slopes_equal_finite_differences(kind):
    dose = np.random.default_rng(3).uniform(5, 60, 30)
    wanted = [objective(kind, 30, 50 if "min" in kind else 20, volume_share=0.4, exponent=4.0)]
    cost, slopes = cost_and_slopes(wanted, dose)
    assert cost > 0
    assert slopes == pytest.approx(
        approx_fprime(dose, lambda d: cost_and_slopes(wanted, d)[0], 1e-6), abs=1e-3
    )


@pytest.mark.parametrize(("kind", "dose_gy"), [("max", 30), ("mean", 0)])
def test_sampled_voxels_give_the_cost_of_all(kind, dose_gy):
    dose = 60 * np.linspace(0, 1, 50_000) ** 8
    wanted = [objective(kind, len(dose), dose_gy)]
    sample = sample_rows(wanted, dose, np.arange(len(dose)) % 13 == 0, np.ones(len(dose), bool))
    assert len(sample.rows) < len(dose) / 3
    assert cost_and_slopes(sample.objectives, dose[sample.rows])[0] == pytest.approx(
        cost_and_slopes(wanted, dose)[0], rel=2e-3
    )


@pytest.mark.parametrize("kind", TERMS)
def test_a_given_dose_counts_as_part_of_the_dose_also_in_a_sample(kind):
    own, given = np.random.default_rng(4).uniform(0, 30, (2, 6000))
    options = {"volume_share": 0.1 if "max" in kind else 0.9, "exponent": 4.0}
    plain = objective(kind, 6000, 45 if "min" in kind else 28, **options)
    added = replace(plain, given_gy=given)
    cost, slopes = cost_and_slopes([added], own)
    assert cost == pytest.approx(cost_and_slopes([plain], own + given)[0])
    assert slopes == pytest.approx(cost_and_slopes([plain], own + given)[1])
    sample = sample_rows([added], own, np.arange(6000) % 3 == 0, np.ones(6000, bool))
    assert cost_and_slopes(sample.objectives, own[sample.rows])[0] == pytest.approx(cost, rel=0.1)


def test_a_curve_limits_the_sorted_doses_wherever_they_lie():
    # The limits at the four voxels' ranks are 35, 25, 15 and 5 Gy.
    curve = [objective("max", 4, 40, curve_gy=np.array([0.0, 40]))]
    assert cost_and_slopes(curve, np.array([15.0, 35, 5, 25]))[0] == 0
    cost, slopes = cost_and_slopes(curve, np.array([8.0, 30, 27, 12]))
    assert cost == pytest.approx(3 * (3**2 + 2**2) / 4)
    assert slopes == pytest.approx([4.5, 0, 3, 0])


@pytest.mark.parametrize("kind", ["uniform", "max", "mean", "min_dvh"])
def test_hinges_count_a_given_dose(kind):
    own, given = np.random.default_rng(5).uniform(0, 30, (2, 500))
    plain = objective(kind, 500, 25, volume_share=0.9)
    expected = sum(one.violation(own + given) for one in hinges([plain], own + given))
    found = sum(one.violation(own) for one in hinges([replace(plain, given_gy=given)], own))
    assert found == pytest.approx(expected, rel=0.15)
    assert expected > 1
