from dataclasses import replace

import numpy as np
import pytest

from benchmarks.plates import core_sigma_mm
from tests.support import spots, tank
from tpsengine.dose.monte_carlo.matrix import Matrix
from tpsengine.dose.monte_carlo.physics import losses_of, proton_physics
from tpsengine.dose.monte_carlo.simulation import Effort, simulate
from tpsengine.dose.monte_carlo.spots import Spots, dealt
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.errors import InputError
from tpsengine.machines.ions.bragg import proton_depth_data
from tpsengine.machines.ions.generic import generic_protons
from tpsengine.machines.ions.model import AirGaussian, Energy, Optics
from tpsengine.machines.ions.pencil import distal_80_mm, pencil_at
from tpsengine.plans.aim import Aim, ShifterSetting
from tpsengine.progress import silent

MACHINE = replace(generic_protons(), source_distances_mm=(1e6, 1e6))
PROTONS = pencil_at(MACHINE, 150.0).particles_per_mu


@pytest.fixture(scope="module")
def water():
    return tank((40, 90, 40))


def simulated(patient, plan=None, protons=60_000, seed=0, **keys):
    return simulate([patient], MACHINE, plan or spots(150.0), Effort(protons, seed=seed), **keys)


def depth_dose(patient, found):
    """Depths, and the MeV that each proton leaves in a mm."""
    gy = patient.volume(found.dose_gy).values.sum(axis=(0, 2))
    return patient.grid.axis_mm(1) + 90, gy * 2**2 / 1.602177e-7 / PROTONS


def range_mm(patient, *arguments, **keys):
    return distal_80_mm(*depth_dose(patient, simulated(patient, *arguments, 20_000, **keys)))


def test_a_spot_in_water_has_the_published_range_dose_width_and_let(water):
    found = simulated(water)
    depth, mev = depth_dose(water, found)
    assert distal_80_mm(depth, mev) == pytest.approx(157.7, abs=1.0)  # NIST PSTAR
    assert 1.0 < mev[np.searchsorted(depth, 2)] / 0.5445 < 1.1  # with nuclear fragments
    # One in six has a nonelastic collision, in which a third of the energy escapes.
    assert 0.93 < 2 * mev.sum() / 150 < 0.98
    x, profile = water.grid.axis_mm(0), water.volume(found.dose_gy).values[:, mev.argmax()].sum(0)
    core = profile > profile.max() / 4
    variance = -0.5 / np.polyfit(x[core], np.log(profile[core]), 2)[0] - 2**2 / 12
    in_air = pencil_at(MACHINE, 150.0).spot[0].x.drifted(66).sigma_mm
    # Preston and Koehler: scattering spreads a proton over 2.25 % of its range.
    assert variance**0.5 == pytest.approx(np.hypot(in_air, 0.0225 * 157.7), rel=0.05)
    let = water.volume(found.statistics.let_kev_um).values[20, :, 20]
    assert 0.5445 < let[np.searchsorted(depth, 20)] < 1.5
    assert 3 < let[mev.argmax()] < let[mev.argmax() + 2] < 15


def test_matter_shortens_the_range_by_its_water_equivalent_thickness(water):
    plain, shifter = range_mm(water, None), MACHINE.range_shifters[0]
    slabs = tank((40, 90, 40), paint=lambda x, y, z: 600 * (abs(y + 60) < 10) - 1000 * (abs(y) < 4))
    assert range_mm(slabs, None) == pytest.approx(plain - 12 + 8, abs=0.5)
    assert range_mm(water, None, power_scale=1.05) == pytest.approx(plain / 1.05, abs=0.5)
    aim = Aim(0, 0, (0, 0, 0), "HFS", ShifterSetting(shifter, 150))
    assert range_mm(water, spots(150.0, aim=aim)) == pytest.approx(plain - shifter.wet_mm, abs=0.5)


def beam_of(mev, optics):
    """A machine with one energy and no spread in it."""
    energy = Energy(mev, mev, 0.0, 1e8, (AirGaussian(1.0, optics, optics),))
    return replace(MACHINE, energies=(energy,))


@pytest.mark.parametrize(("hu", "radiation_length_mm"), [(0, 360.8), (670, 145.9)])
def test_water_and_cortical_bone_scatter_by_highlands_formula(hu, radiation_length_mm):
    # 20 mm of it, 250 mm of air, and water to score in.
    slab = tank((40, 140, 40), paint=lambda x, y, z: np.where(y < -120, hu, -1000 * (y < 130)))
    found = simulate([slab], beam_of(160.0, Optics(0.1)), spots(160.0), Effort(40_000))
    profile = slab.volume(found.dose_gy).values[:, slab.grid.axis_mm(1) > 130].sum(axis=(0, 1))
    mev = 160 - 0.53 * 10 * (1 + hu / 1000)  # half way through
    pv, lengths = mev * (mev + 2 * 938.3) / (mev + 938.3), 20 / radiation_length_mm
    angle = 14.1 / pv * np.sqrt(lengths) * (1 + np.log10(lengths) / 9)
    assert core_sigma_mm(slab.grid.axis_mm(0), profile) == pytest.approx(265 * angle, rel=0.07)


def test_a_spot_follows_its_ray_from_each_scanning_magnet(water):
    machine = replace(MACHINE, source_distances_mm=(500.0, 1000.0))
    found = simulate([water], machine, spots(170.0, [(20, 20)]), Effort(20_000))
    dose, (x, y, z) = water.volume(found.dose_gy).values, map(water.grid.axis_mm, range(3))
    for along in (-80, 70):
        core = dose[:, abs(y - along) < 6].sum(axis=1) ** 2
        centre = core.sum(axis=0) @ x / core.sum(), core.sum(axis=1) @ z / core.sum()
        assert centre == pytest.approx((20 + 0.04 * along, 20 + 0.02 * along), abs=0.25)


def test_a_spot_in_air_has_the_width_of_its_phase_space():
    thin = tank((40, 140, 40), paint=lambda x, y, z: -1000 * (abs(abs(y) - 130) > 2))
    optics = Optics(4.0, 0.02, 0.6)
    found = simulate([thin], beam_of(230.0, optics), spots(230.0), Effort(40_000))
    dose, x, y = thin.volume(found.dose_gy).values, thin.grid.axis_mm(0), thin.grid.axis_mm(1)
    for along in (-130, 130):
        wanted = np.sqrt(4**2 + 2 * 0.6 * 4 * 0.02 * along + (0.02 * along) ** 2)
        profile = dose[:, abs(y - along) < 2].sum(axis=(0, 1))
        assert core_sigma_mm(x, profile) == pytest.approx(wanted, rel=0.05)


def test_let_is_the_published_stopping_power_averaged_by_dose(water):
    # NIST PSTAR, in keV/µm. At 40 MeV few protons have a nuclear collision.
    mev = [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 40]
    kev_um = [81.6, 66.1, 41.3, 26.08, 15.86, 7.911, 4.567, 2.607, 1.876, 1.488]
    fine = np.arange(0.005, 40, 0.01)
    stopping = np.exp(np.interp(np.log(fine), np.log(mev), np.log(kev_um)))
    found = simulate([water], beam_of(40.0, Optics(3.0)), spots(40.0), Effort(20_000))
    whole = np.average(found.statistics.let_kev_um, weights=found.dose_gy * water.inside)
    assert whole == pytest.approx(stopping.mean(), rel=0.05)
    first = abs(water.centres_mm[:, 1] + 89) < 0.5  # the 2 mm in which they lose 3 MeV
    assert np.average(
        found.statistics.let_kev_um[first], weights=found.dose_gy[first]
    ) == pytest.approx(stopping[fine > 37].mean(), rel=0.08)


def test_a_shifter_inside_the_patient_is_refused(water):
    aim = Aim(0, 0, (0, 0, 0), "HFS", ShifterSetting(MACHINE.range_shifters[0], 60))
    with pytest.raises(InputError, match="the patient reaches to"):
        simulated(water, spots(150.0, aim=aim))


def test_measured_depth_doses_set_the_range_and_the_dose_of_one_mu(water):
    data = proton_depth_data(120, 1.2)
    energy = replace(
        MACHINE.energies[0], depth_data=replace(data, dose_gy_mm2=1.2 * data.dose_gy_mm2)
    )
    machine, plan = replace(MACHINE, energies=(energy,)), spots(energy.nominal_mev)
    doses = (
        simulate([water], machine, plan, Effort(30_000)).dose_gy,
        PencilBeam(water, machine).dose_gy(plan),
    )
    ours, theirs = (water.volume(dose).values.sum(axis=(0, 2)) for dose in doses)
    # One is a mean over each voxel and the other a point, so the steep end is judged by its place.
    depth, peak = water.grid.axis_mm(1), theirs.argmax()
    assert ours[: peak - 1] == pytest.approx(theirs[: peak - 1], abs=0.04 * float(theirs.max()))
    assert distal_80_mm(depth, ours) == pytest.approx(distal_80_mm(depth, theirs), abs=0.5)
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.015)


def test_a_seed_repeats_and_two_seeds_differ_by_the_stated_uncertainty(water):
    first, again, other = (simulated(water, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.dose_gy, again.dose_gy)
    high = first.dose_gy + other.dose_gy > 0.2 * first.dose_gy.max()
    variance = (first.statistics.sigma_gy**2 + other.statistics.sigma_gy**2)[high].sum()
    assert ((first.dose_gy - other.dose_gy)[high] ** 2).sum() / variance == pytest.approx(
        1, abs=0.3
    )


def test_it_stops_at_whichever_limit_comes_first(water):
    reached = simulate([water], MACHINE, spots(70.0), Effort(10**8, 0.01))
    assert 0.006 < reached.statistics.uncertainty <= 0.01
    assert simulate([water], MACHINE, spots(70.0), Effort(5001, 0.01)).statistics.protons == 5001


def test_the_matrix_has_the_dose_of_a_simulation_with_its_halo(water):
    plan, count = spots(110.0, [(-8, 0), (12, 4)]), len(water.voxels)
    source = Spots([water], MACHINE, plan.beams)
    matrix = Matrix(source, water.voxels, np.ones(count, bool), 20_000, 1, [0], silent)
    operator, whole = matrix.on_rows(np.arange(count)), simulated(water, plan).dose_gy
    dose, far = operator.forward(np.ones(2)), abs(water.centres_mm[:, 2]) > 18
    assert dose.sum() == pytest.approx(whole.sum(), rel=0.01)
    assert dose[far].sum() == pytest.approx(whole[far].sum(), rel=0.15)
    assert operator.adjoint(whole).sum() == pytest.approx(whole @ dose, rel=1e-3)


def test_protons_are_dealt_without_bias():
    shares = np.random.default_rng(0).random(30) ** 4
    deals = np.array([dealt(shares, 50, offset) for offset in np.arange(0, 1, 1e-3)])
    assert (deals.sum(axis=1) == 50).all()
    assert deals.mean(axis=0) == pytest.approx(50 * shares / shares.sum(), abs=2e-3)


def test_the_polynomials_give_the_tables_losses():
    physics, ranges = proton_physics(), np.append(0, np.geomspace(1, 6600, 31)).round()
    found = np.hstack(
        [losses_of.py_func(physics, np.float32(0.1 * part)) for part in ranges.reshape(2, 16)]
    )
    wanted = physics.losses[ranges.astype(int)].T
    assert np.diff(found[0]) == pytest.approx(np.diff(wanted[0]), rel=0.002)
    assert np.diff(found[1]) == pytest.approx(np.diff(wanted[1]), rel=0.01)
