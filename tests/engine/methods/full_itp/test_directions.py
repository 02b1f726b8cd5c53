import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpsengine.geometry.frames import beam_axes
from tpsengine.methods.full_itp.directions import cap, fan, orbit


@given(st.floats(0, 360), st.floats(0, 360), st.floats(10, 180))
def test_random_directions_fill_their_cap_evenly(gantry, couch, half_angle):
    angles = cap(gantry, couch, 300, half_angle, np.random.default_rng(0))
    along = (
        np.array([beam_axes(*pair, "HFS")[2] for pair in angles])
        @ beam_axes(gantry, couch, "HFS")[2]
    )
    edge = np.cos(np.radians(half_angle))
    assert along.min() > edge - 0.003
    assert (along.mean() - edge) / (1 - edge) == pytest.approx(0.5, abs=0.06)
    assert max(abs(c) for _, c in angles) <= 90


def test_a_fan_is_centred_and_an_orbit_goes_once_round():
    assert fan(10, 5, 3, 20) == [(-10, 5), (10, 5), (30, 5)]
    assert [gantry for gantry, _ in orbit(10, 0, 90)] == [10, 100, 190, 280]
