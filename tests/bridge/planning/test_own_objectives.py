import numpy as np
import pytest

from tests.support import KEYS
from tpsbridge import CustomObjective, InputError, Protocol, plan

UNIFORM = {"roi": "Target", "type": "uniform", "dose_gy": 20, "weight": 100}
ARC = {"beams": [], "arcs": [{"start": 300, "stop": 60, "step": 15, "direction": "cw"}]}
PHOTONS = {"particle": "photon", "beams": [{"gantry": 0}, {"gantry": 120}, {"gantry": 240}]}


def above_2_gy(dose_gy, volumes):
    excess = np.maximum(dose_gy - 2, 0)
    return volumes @ excess**2, 2 * volumes * excess


def squared(dose_gy, volumes):
    return volumes @ dose_gy**2, 2 * volumes * dose_gy


def run(case, own=(), more=(), **keys):
    protocol = Protocol(**KEYS | {"objectives": [UNIFORM, *more]} | keys)
    return plan(case, protocol, objectives=own)


def test_a_function_plans_as_the_built_in_objective_that_it_copies(case):
    own = run(case, [CustomObjective("Organ", above_2_gy, weight=30)]).summary
    built_in = run(case, more=[{"roi": "Organ", "type": "max", "dose_gy": 2, "weight": 30}]).summary
    assert own["optimisation"]["cost"] == pytest.approx(built_in["optimisation"]["cost"], rel=1e-3)
    assert own["warnings"] == built_in["warnings"]
    assert any('above_2_gy on "Organ"' in note for note in own["assumptions"])


@pytest.mark.parametrize(
    "keys",
    [
        {"robustness": {"range_percent": 3}},
        {"method": {"name": "full-itp", "sweeps": 10, "fraction_plans": 1}},
        {"method": {"name": "beamlet-free", "protons": 150_000}, "dose": {"protons": 20_000}},
        ARC | {"method": {"name": "arc", "solver": "local-search", "iterations": 100}},
        PHOTONS | {"angle_search": {"iterations": 2}},
    ],
    ids=["robust", "full-itp", "beamlet-free", "arc", "angles"],
)
def test_every_method_heeds_it(case, keys):
    plain, spared = (
        run(case, own, **keys).summary["rois"]["Organ"]["mean_gy"]
        for own in ([], [CustomObjective("Organ", squared, weight=1000)])
    )
    assert spared < 0.8 * plain


def test_a_wrong_slope_is_a_warning(case):
    def halved(dose_gy, volumes):
        return volumes @ dose_gy**2, volumes * dose_gy

    warnings = run(case, [CustomObjective("Organ", halved)]).summary["warnings"]
    assert any("gives a slope that is not that of its cost" in one for one in warnings)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda dose, _: dose.mean(), "must return two things"),
        (lambda dose, _: (1.0, dose[1:]), "slopes of shape"),
        (lambda dose, _: (-1.0, dose), "must be 0 or more"),
        (lambda dose, _: (1.0, np.nan * dose), "must be finite"),
    ],
)
def test_a_function_that_returns_something_else_is_named(case, function, message):
    with pytest.raises(InputError, match=message):
        run(case, [CustomObjective("Organ", function)])


def test_where_it_could_not_act_it_is_refused(case):
    with pytest.raises(InputError, match="There is no ROI"):
        run(case, [CustomObjective("Liver", above_2_gy)])
    with pytest.raises(InputError, match=r"needs method\.polish"):
        run(
            case,
            [CustomObjective("Organ", above_2_gy)],
            method={"name": "full-itp", "polish": False},
        )
    with pytest.raises(InputError, match="must be above 0"):
        CustomObjective("Organ", above_2_gy, weight=0)
