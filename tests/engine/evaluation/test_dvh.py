import numpy as np
import pytest

from tests.support import box, centred_grid, circle, sphere
from tpsengine.evaluation.dvh import dose_volume_histogram
from tpsengine.geometry.contours import shape_from_loops
from tpsengine.geometry.grid import Grid, Volume

GRID = centred_grid((30, 30, 30), 3.0)


def gradient(axis):
    """50 Gy at the centre, and 1 Gy more for each mm."""
    return Volume(
        GRID, 50 + np.meshgrid(*(GRID.axis_mm(a) for a in (2, 1, 0)), indexing="ij")[2 - axis]
    )


@pytest.mark.parametrize("axis", range(3))
def test_a_sphere_in_a_gradient_has_the_volumes_of_its_caps(axis):
    dvh = dose_volume_histogram(gradient(axis), sphere(12, 0.5))
    assert dvh.volume_cc == pytest.approx(4 / 3 * np.pi * 1.2**3, rel=3e-3)
    assert dvh.mean_gy == pytest.approx(50, abs=0.01)
    assert (dvh.min_gy, dvh.max_gy) == pytest.approx((38, 62), abs=0.35)
    for height in (3, 9, 20):
        percent = 100 * height**2 * (36 - height) / (4 * 12**3)
        assert dvh.dose_gy(percent) == pytest.approx(62 - height, abs=0.2)
        assert dvh.percent(62 - height) == pytest.approx(percent, abs=1.0)


def test_outside_the_grid_counts_as_no_dose():
    dvh = dose_volume_histogram(
        Volume(GRID, np.full(GRID.shape, 10.0)), box((0, 0, 0), (60, 10, 10))
    )
    assert dvh.mean_gy == pytest.approx(5, abs=0.1)
    assert dvh.min_gy == 0


def test_an_roi_inside_one_voxel_is_exact():
    grid = Grid((-5.0, -5.0, -5.0), (5.0, 5.0, 5.0), (3, 3, 3))
    dose = Volume(grid, np.broadcast_to(20 + 2 * grid.axis_mm(1)[:, None], grid.shape))
    dvh = dose_volume_histogram(dose, box((0.3, 0.7, 1), (1.1, 1.9, 2)))
    assert dvh.volume_cc == pytest.approx(0.8 * 1.2 / 1000, rel=2e-3)
    assert (dvh.min_gy, dvh.mean_gy, dvh.max_gy) == pytest.approx((21.4, 22.6, 23.8), abs=2e-3)
    assert dvh.dose_gy(95) == pytest.approx(21.52, abs=5e-3)
    assert dvh.percent(23.2) == pytest.approx(25, abs=0.2)


def test_distant_parts_give_the_figures_of_one_and_far_gaps_in_the_dose_do_not_matter():
    grid = centred_grid((120, 120, 12), 2.0)
    z, y, x = np.meshgrid(*(grid.axis_mm(a) for a in (2, 1, 0)), indexing="ij")
    values = 30 * np.exp(-((abs(x) - 90) ** 2 + (abs(y) - 90) ** 2 + z**2) / 40)
    values[:, 50:60, 0] = np.nan
    one, both = (
        dose_volume_histogram(
            Volume(grid, values),
            shape_from_loops([circle(3, z, (at, at)) for z in (-2, 0, 2) for at in places], 2),
        )
        for places in ([90], [90, -90])
    )
    assert both.outside_cc == 0
    assert (both.min_gy, both.dose_gy(95)) == pytest.approx(
        (one.min_gy, one.dose_gy(95)), rel=0.003
    )
