import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tpsengine.methods.imrt.sequencing import sequence, sweep_mu, widened

EDGES = np.arange(-30.0, 31, 5)


@given(st.integers(0, 1000), st.integers(1, 60))
def test_the_sweep_gives_the_fluence_to_within_one_segment(seed, count):
    random = np.random.default_rng(seed)
    fluence = (
        20 * random.random((6, 12)) * (random.random((6, 12)) > 0.3) * (np.arange(6) != 2)[:, None]
    )
    left, right = leaves = sequence(fluence, EDGES, count)
    assert (right >= left).all()
    assert (np.diff(leaves, axis=1) >= 0).all()
    centres, mu = EDGES[:-1] + 2.5, sweep_mu(fluence) / count
    is_open = (
        (left[..., None] <= centres + 1e-9)
        & (right[..., None] >= centres - 1e-9)
        & (right > left)[..., None]
    )
    assert mu * is_open.sum(axis=0) == pytest.approx(fluence, abs=1.001 * mu)


@given(st.integers(0, 1000), st.floats(0, 900))
def test_widening_reaches_the_least_area_and_leaves_large_segments(seed, least):
    leaves = np.sort(np.random.default_rng(seed).uniform(-30, 30, (2, 5, 3)), axis=0)
    heights, outline = np.full(3, 5.0), np.array([[-30.0] * 3, [30.0] * 3])
    before, after = (
        np.diff(one, axis=0)[0] @ heights
        for one in (leaves, widened(leaves, outline, heights, least))
    )
    assert after == pytest.approx(np.maximum(before, least))
