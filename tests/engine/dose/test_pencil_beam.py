from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from tests.support import spots, tank
from tpsengine.biology.quantities import DOSE, LET
from tpsengine.dose.pencil_beam import modes
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.pencil_beam.tanks import Influence, build_tank
from tpsengine.machines.ions import water
from tpsengine.machines.ions.generic import generic_carbon, generic_protons
from tpsengine.machines.ions.pencil import distal_80_mm, pencil_at
from tpsengine.plans.aim import Aim, ShifterSetting
from tpsengine.plans.candidates import Candidates
from tpsengine.plans.ions import IonPlan

PARALLEL = replace(generic_protons(), source_distances_mm=(1e6, 1e6))
AIM = Aim(0, 0, (0, 0, 0), "HFS")
FIELD = list(product(np.arange(-40, 41, 4), repeat=2))


@pytest.fixture(scope="module")
def patient():
    return tank()


def dose(patient, plan, machine=PARALLEL):
    """[z, y, x], with each axis's centres."""
    values = patient.volume(PencilBeam(patient, machine).dose_gy(plan)).values
    return values, *(patient.grid.axis_mm(axis) for axis in range(3))


def range_mm(patient, plan):
    values, _, y, _ = dose(patient, plan)
    return distal_80_mm(y + 100, values.sum(axis=(0, 2)))


def test_a_broad_field_enters_with_fluence_times_stopping_power(patient):
    values, _, y, _ = dose(patient, spots(150.0, FIELD))
    fluence_per_cm2 = pencil_at(PARALLEL, 150.0).particles_per_mu / 0.4**2
    electronic = fluence_per_cm2 * 5.445 * 1.602177e-10  # NIST PSTAR
    # Nuclear fragments add a few per cent from the first millimetre.
    assert 1.0 < values[30, np.searchsorted(y, -100), 30] / electronic < 1.06


def test_one_spot_equals_its_gaussians_summed_directly(patient):
    values, x, y, z = dose(patient, spots(140.0, [(7, -3)]))
    pencil = pencil_at(PARALLEL, 140.0)
    radius2 = (x - 7) ** 2 + (z[:, None] + 3) ** 2
    for depth in (21, 71, 121):
        at = round(depth / 0.2)
        core = pencil.spot[0].x.drifted(depth - 100).sigma_mm ** 2 + pencil.variance_mm2[at]
        weights = np.append(1 - pencil.halo_weights[:, at].sum(), pencil.halo_weights[:, at])
        variances = core + np.append(0, pencil.halo_variances_mm2[:, at])
        expected = pencil.dose_gy_mm2[at] * sum(
            w * np.exp(-radius2 / (2 * v)) / (2 * np.pi * v)
            for w, v in zip(weights, variances, strict=True)
        )
        assert values[:, np.searchsorted(y, depth - 100.1)] == pytest.approx(
            expected, abs=0.025 * expected.max()
        )


def test_bone_pulls_the_range_back_by_its_excess_thickness(patient):
    bony = tank(paint=lambda x, y, z: 600 * (abs(y + 60) < 10))
    assert range_mm(patient, spots(150.0)) - range_mm(bony, spots(150.0)) == pytest.approx(
        12, abs=0.3
    )


def test_a_spot_on_the_edge_of_a_bone_has_two_peaks():
    values, _, y, _ = dose(
        tank(paint=lambda x, y, z: 1000 * (abs(y + 60) < 12) * (x > 0)), spots(150.0)
    )
    curve, peak = values.sum(axis=(0, 2)), pencil_at(PARALLEL, 150.0).peak_mm
    near, between, far = np.interp([peak - 24, peak - 12, peak], y + 100, curve)
    assert min(near, far) > 1.3 * between


def test_a_shifter_takes_its_thickness_off_and_widens_the_spot_across_the_gap(patient):
    shifter = PARALLEL.range_shifters[0]

    def shifted(distance_mm):
        return spots(150.0, aim=replace(AIM, shifter=ShifterSetting(shifter, distance_mm)))

    def entrance_variance(plan):
        values, x, y, _ = dose(patient, plan)
        row = values[30, np.searchsorted(y, -100)]
        near = abs(x) < 6
        return -0.5 / np.polyfit(x[near], np.log(row[near]), 2)[0]

    assert range_mm(patient, spots(150.0)) - range_mm(patient, shifted(110.0)) == pytest.approx(
        42, abs=0.5
    )
    # Highland's angle for PMMA (radiation length 341 mm), from the middle of the slab.
    pv = water.momentum_times_speed_mev(water.energy_mev(water.range_mm(150.0) - 21))
    lengths = shifter.thickness_mm / 341
    angle = 14.1 / pv * np.sqrt(lengths) * (1 + np.log10(lengths) / 9)
    levers = np.array([10, 300]) + shifter.thickness_mm / 2
    added = entrance_variance(shifted(400.0)) - entrance_variance(shifted(110.0))
    assert added == pytest.approx(angle**2 * np.diff(levers**2)[0], rel=0.15)


def test_a_spot_follows_its_diverging_ray(patient):
    machine = replace(PARALLEL, source_distances_mm=(1000.0, 2000.0))
    values, x, y, z = dose(patient, spots(170.0, [(30, 30)]), machine)
    for along in (-89, 61):
        core = values[:, np.searchsorted(y, along - 0.1)] ** 4
        centre = core.sum(axis=0) @ x / core.sum(), core.sum(axis=1) @ z / core.sum()
        assert centre == pytest.approx((30 + 0.03 * along, 30 + 0.015 * along), abs=0.15)


@pytest.fixture(scope="module")
def operator():
    patient = tank((50, 70, 40), 2.5, lambda x, y, z: 700 * (abs(y + 40) < 8) * (x > 5))
    engine, nodes = PencilBeam(patient, generic_protons()), np.arange(-15.0, 16, 5)
    used = np.ones((6, 7, 7), bool)
    candidates = Candidates(
        replace(AIM, gantry_deg=20), np.linspace(115, 95, 6), nodes, nodes, used
    )
    count = len(patient.voxels)
    influence = Influence([build_tank(engine, candidates, 1.0)], np.arange(count), count)
    return engine, candidates, influence


def test_the_optimisers_dose_is_close_to_the_final_dose(operator):
    engine, candidates, influence = operator
    weights = np.random.default_rng(1).uniform(0.5, 1.5, candidates.count)
    final = engine.dose_gy(IonPlan((candidates.beam(weights),), 1))
    error = (influence.forward(weights) - final)[final > 0.1 * final.max()] / final.max()
    assert np.sqrt(np.mean(error**2)) < 0.01
    assert abs(error).max() < 0.05


def test_the_adjoint_is_the_transpose(operator):
    engine, candidates, influence = operator
    random = np.random.default_rng(2)
    weights, slopes = random.random(candidates.count), random.random(len(engine.patient.voxels))
    assert influence.adjoint(slopes) @ weights == pytest.approx(
        slopes @ influence.forward(weights), rel=1e-4
    )


def test_modes_give_the_dose_and_slopes_of_their_terms(monkeypatch):
    patient, nodes = tank((24, 70, 24), 2.5), np.arange(-9.0, 10, 3)
    engine, count = PencilBeam(patient, generic_carbon()), len(patient.voxels)
    # Two groups of terms, and part of a third.
    candidates = Candidates(AIM, np.linspace(260, 220, 19), nodes, nodes, np.ones((19, 7, 7), bool))
    random = np.random.default_rng(3)
    weights, slopes = random.random(candidates.count), random.normal(size=2 * count)

    def products():
        built = build_tank(engine, candidates, 1.0, quantities=(DOSE, LET))
        influence = Influence([built], np.arange(count), count, (LET, DOSE))
        found = *influence.forward(weights).reshape(2, -1), influence.adjoint(slopes)
        return built.factors.mixing.size, found

    mixed, ours = products()
    monkeypatch.setattr(modes, "_TOLERANCE", 0.0)
    unmixed, plain = products()
    assert mixed
    assert not unmixed
    for one, other in zip(ours, plain, strict=True):
        assert abs(one - other).max() < 2e-3 * abs(other).max()
