import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tpsengine.delivery.sequencing import sequence


def delivered(mu, runs, width):
    columns = np.arange(width)
    return np.tensordot(mu, (columns >= runs[:, 0, :, None]) & (columns < runs[:, 1, :, None]), 1)


@given(st.integers(0, 1000), st.integers(1, 12), st.floats(0.1, 8), st.floats(0, 30))
def test_segments_keep_their_limits_and_come_nearer_than_none(seed, count, least_mu, least_area):
    fluence, areas = 20 * np.random.default_rng(seed).random((6, 9)), np.array([1.0, 1, 1, 1, 2, 2])
    mu, runs = sequence(fluence, areas, count, least_mu, least_area)
    assert 0 < len(mu) <= count
    assert mu.min() >= least_mu
    assert (np.diff(runs, axis=1)[:, 0] @ areas).min() >= least_area
    assert (
        areas @ ((delivered(mu, runs, 9) - fluence) ** 2).sum(1) < areas @ (fluence**2).sum(1) / 2
    )


def test_two_hills_are_delivered_closely():
    y, x = np.mgrid[:12, :24]
    fluence = 50 * np.exp(-((x - 6) ** 2 + (y - 5) ** 2) / 20) + 30 * np.exp(
        -((x - 17) ** 2 + (y - 7) ** 2) / 30
    )
    assert np.std(delivered(*sequence(fluence, np.ones(12), 20, 0.5, 1), 24) - fluence) < 1.5
