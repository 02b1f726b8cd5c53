import numpy as np
import pytest

from tests.support import centred_grid, sphere
from tpsengine.evaluation.dvh import dose_volume_histogram
from tpsengine.evaluation.gamma import gamma_index
from tpsengine.evaluation.indices import target_indices
from tpsengine.geometry.grid import Volume


def field(function, half_mm, step_mm):
    grid = centred_grid((half_mm,) * 3, step_mm)
    z, y, x = np.meshgrid(*(grid.axis_mm(a) for a in (2, 1, 0)), indexing="ij")
    return Volume(grid, function(x, y, z).astype(np.float32))


@pytest.mark.parametrize(("slope", "offset"), [(0, 1), (0, 4), (1, 2), (1, 6), (5, 9)])
def test_gamma_on_a_ramp_is_the_distance_to_a_plane(slope, offset):
    reference = field(lambda x, y, z: 100 + slope * (0.6 * x + 0.8 * z), 4, 2)
    dose = field(lambda x, y, z: 100 + offset + slope * (0.6 * x + 0.8 * z), 15, 3)
    for local in (False, True):
        tolerance = 0.03 * (reference.values.ravel() if local else reference.values.max())
        wanted = offset / np.hypot(tolerance, 3 * slope)
        assert np.abs(gamma_index(reference, dose, 0.03, 3, 0, local) - wanted).max() < 0.03


def test_the_indices_of_a_sphere_in_a_cone_of_dose():
    dose = field(lambda x, y, z: np.maximum(32 - np.sqrt(x**2 + y**2 + z**2), 0), 30, 0.5)
    (found,) = target_indices(dose, dose_volume_histogram(dose, sphere(10, 0.25)), [20])
    assert found.coverage == 1
    assert found.conformity_rtog == pytest.approx(1.2**3, rel=0.005)
    assert found.conformity_paddick == pytest.approx(1.2**-3, rel=0.005)
    assert found.gradient == pytest.approx((22 / 12) ** 3, rel=0.005)
    d2, d50, d98 = 32 - 10 * np.cbrt([0.02, 0.5, 0.98])
    assert found.homogeneity == pytest.approx((d2 - d98) / d50, rel=0.005)


def test_the_edge_of_a_grid_is_no_agreement():
    low, high = (field(lambda x, y, z, gy=gy: gy + 0 * x, 6, 2) for gy in (2, 3))
    assert (gamma_index(low, high, 0.03, 3, 0, False) == 2).all()
