import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import maximum_filter

from tests.support import box, centred_grid, circle, sphere
from tpsengine.geometry.contours import rasterise, shape_from_loops
from tpsengine.geometry.margins import rasterise_with_margin, with_neighbours
from tpsengine.geometry.outline import derive_outline

GRID = centred_grid((40, 40, 40), 2.0)


def volume_mm3(shares):
    return float(shares.sum(dtype=float)) * GRID.voxel_cc * 1000


@given(st.integers(0, 10**6))
def test_a_polygon_fills_its_shoelace_area(seed):
    random = np.random.default_rng(seed)
    turn = (np.arange(12) + random.random(12)) * np.pi / 6
    x, y = random.uniform(8, 35, 12) * np.array([np.cos(turn), np.sin(turn)])
    area = abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2
    loop = np.column_stack([x, y, np.full(12, random.uniform(-9, 9))])[:: random.choice([1, -1])]
    assert volume_mm3(rasterise(shape_from_loops([loop], 3.0), GRID)) == pytest.approx(
        3 * area, rel=3e-3
    )


def test_a_partial_voxel_gets_its_share():
    shares = rasterise(box((0.5, 0, 0), (2, 1, 1)), GRID)
    assert shares[20, 20, 20] == pytest.approx(0.75 * 0.5 * 0.5)
    assert np.count_nonzero(shares) == 1


def test_nested_loops_make_a_hole_and_an_island():
    shape = shape_from_loops([circle(radius, 1.0) for radius in (30, 20, 10)], 2.0)
    assert volume_mm3(rasterise(shape, GRID)) == pytest.approx(
        2 * np.pi * (900 - 400 + 100), rel=3e-3
    )


def test_a_loop_stored_twice_counts_once():
    shape = shape_from_loops([circle(20, 1.0), np.roll(circle(20, 1.0)[::-1], 7, axis=0)], 2.0)
    assert volume_mm3(rasterise(shape, GRID)) == pytest.approx(2 * np.pi * 400, rel=3e-3)


def test_the_gap_between_two_parts_stays_empty():
    shape = shape_from_loops([circle(10, z) for z in (-21, -19, -17, 17, 19, 21)], 2.0)
    assert volume_mm3(rasterise(shape, GRID)) == pytest.approx(12 * np.pi * 100, rel=3e-3)


def test_what_lies_outside_the_grid_is_cut_off():
    assert rasterise(box((-90, -90, -90), (90, 90, 90)), GRID) == pytest.approx(
        np.ones(GRID.shape), abs=1e-5
    )


@pytest.mark.parametrize("margin", [-6, -2, 3, 10])
def test_a_margin_changes_the_radius_of_a_sphere(margin):
    radius = (volume_mm3(rasterise_with_margin(sphere(20), GRID, margin)) * 0.75 / np.pi) ** (1 / 3)
    assert radius == pytest.approx(20 + margin, abs=0.3)


def test_a_derived_outline_fills_cavities_and_leaves_out_the_couch():
    _, y, x = np.meshgrid(*(GRID.axis_mm(a) for a in (2, 1, 0)), indexing="ij")
    hu = np.where((np.hypot(x, y) < 30) & (np.hypot(x, y) > 10), 0.0, -1000)
    hu[:, -3] = 200
    shares = rasterise(derive_outline(hu, GRID), GRID)
    assert volume_mm3(shares) == pytest.approx(80 * np.pi * 900, rel=0.02)
    assert not shares[:, -3].any()


def test_single_planes_far_apart_are_not_taken_for_a_wide_spacing():
    shape = shape_from_loops([circle(10, z) for z in (-27, 1, 29)], 2.0)
    assert volume_mm3(rasterise(shape, GRID)) == pytest.approx(6 * np.pi * 100, rel=3e-3)


def test_a_lung_cut_by_the_edge_of_the_image_stays_inside():
    hu = np.zeros(GRID.shape)
    hu[:, :6], hu[:, 15:25, 30:] = -1000, -750
    shares = rasterise(derive_outline(hu, GRID), GRID)
    assert shares[:, 6:].min() > 0.99
    assert not shares[:, :6].any()


@given(st.integers(0, 10**6))
def test_a_loop_drawn_again_with_other_points_counts_once(seed):
    random = np.random.default_rng(seed)
    radius, jitter = random.uniform(6, 30), random.choice([0, 0.05, 0.3])
    first, second = (circle(radius, 1.0, points=random.integers(40, 200)) for _ in range(2))
    second[:, :2] += random.normal(0, jitter, (len(second), 2)) + random.uniform(-jitter, jitter, 2)
    loops = [first, second[:: random.choice([1, -1])], *[first * [1.005, 1.005, 1]] * (seed % 2)]
    assert shape_from_loops(loops, 2.0).volume_cc == pytest.approx(
        np.pi * radius**2 / 500, rel=0.01
    )


def test_one_loop_that_goes_round_twice_counts_once():
    loop = np.vstack([circle(20, 1.0), circle(20.1, 1.0, points=150)])
    assert shape_from_loops([loop], 2.0).volume_cc == pytest.approx(np.pi * 0.8, rel=0.01)


@pytest.mark.parametrize("centre", [(0, 0), (0.95, 0)])
def test_a_wall_of_a_millimetre_stays_a_wall(centre):
    shape = shape_from_loops([circle(150, 1.0), circle(149, 1.0, centre)], 2.0)
    assert shape.volume_cc == pytest.approx(np.pi * 299 / 500, rel=0.05)


@given(st.integers(0, 10**6))
def test_loops_of_one_slice_share_a_plane_though_their_heights_differ(seed):
    random = np.random.default_rng(seed)
    loops = [
        circle(radius, z + random.uniform(-0.3, 0.3), (x, 0))
        for z in np.arange(0, 20, 2.5)
        for x, radius in ((-20, 10), (20, 10), (20, 5))
    ]
    assert shape_from_loops(loops, 2.5).volume_cc == pytest.approx(np.pi * 3.5, rel=0.035)


def test_planes_drawn_more_finely_than_the_slices_stay_apart():
    assert sphere(5, 0.2).volume_cc == pytest.approx(np.pi / 6, rel=0.01)
    loops = [circle(np.sqrt(25 - z**2), z) for z in np.arange(-4.9, 5, 0.2)]
    assert shape_from_loops(loops, 3.0).volume_cc == pytest.approx(np.pi / 6, rel=0.01)


HEIGHTS = np.arange(0, 20, 2.5)


@pytest.mark.parametrize("again", [(0,), (5, 7.5)])
def test_a_loop_redrawn_inside_the_first_does_not_erase_its_slice(again):
    loops = [circle(20, z) for z in HEIGHTS] + [circle(19.2, z) for z in again]
    shape = shape_from_loops(loops, 2.5)
    assert shape.volume_cc == pytest.approx(np.pi * 8, rel=0.01)
    assert sorted(shape.reading.repeats.redrawn_mm) == list(again)


@pytest.mark.parametrize(("radius", "xor"), [(19.5, False), (19.8, True)])
def test_a_thin_wall_through_the_structure_stays_a_wall(radius, xor):
    shape = shape_from_loops([circle(r, z) for z in HEIGHTS for r in (20, radius)], 2.5, xor=xor)
    assert shape.volume_cc == pytest.approx(np.pi * (400 - radius**2) / 50, rel=0.03)


def test_loops_nearly_a_millimetre_apart_join_their_slice():
    loops = [circle(10, z + up, (x, 0)) for z in HEIGHTS for up, x in ((0, 0), (0.9, 30))]
    shape = shape_from_loops(loops, HEIGHTS)
    assert shape.volume_cc == pytest.approx(np.pi * 4, rel=0.01)
    assert shape.bounds_mm[0][2] == pytest.approx(-1.25)


@pytest.mark.parametrize("beyond", [False, True])
def test_a_mask_with_its_neighbours_is_scipys(beyond):
    mask = np.random.default_rng(0).random((7, 8, 9)) > 0.98
    wanted = maximum_filter(mask, 3, mode="constant", cval=beyond)
    assert (with_neighbours(mask, beyond=beyond) == wanted).all()
