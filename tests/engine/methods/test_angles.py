import numpy as np
import pytest

from tpsengine.methods.angles.annealing import VARIANTS, Trial, anneal, temperature


def walk(number, cost_of, iterations=200, allowed=lambda beam, angle: True):
    """The best, and each iteration's current and proposed angles."""
    pairs, start = [], (0.0, 72.0, 144.0, 216.0, 288.0)

    def assess(angles, current):
        pairs.append((current.angles, angles))
        return Trial(angles, cost_of(angles), None)

    first, random = Trial(start, cost_of(start), None), np.random.default_rng(number)
    *_, best = anneal(first, VARIANTS[number], iterations, allowed, assess, random)
    return best, np.array(pairs)


def bowl(angles):
    return 6 - np.cos(np.radians(np.subtract(angles, (150, 280, 300, 10, 130)))).sum()


@pytest.mark.parametrize(
    ("number", "most", "anneals", "uniform"),
    [
        *zip(range(1, 7), (1, 2, 5) * 2, (1, 1, 1, 0, 0, 0), (0,) * 6, strict=True),
        *zip(range(7, 11), (1, 2) * 2, (1, 1, 0, 0), (1,) * 4, strict=True),
        (11, 5, 1, 0),
        (12, 5, 0, 0),
    ],
)
def test_each_variant_is_as_table_2_has_it(number, most, anneals, uniform):
    best, pairs = walk(number, bowl, allowed=lambda beam, angle: not 40 < angle < 60)
    steps = abs((pairs[:, 1] - pairs[:, 0] + 180) % 360 - 180)
    changed, costs = (steps > 0).sum(axis=1), [bowl(one) for one in pairs[:, 0]]
    assert (changed.min() >= 1, changed.max()) == (True, most)
    assert (np.diff(costs) > 0).any() == anneals
    assert (np.median(steps[100:][steps[100:] > 0]) > 50) == uniform
    assert best.cost == min(map(bowl, pairs.reshape(-1, 5))) < costs[0]
    assert not ((pairs > 40) & (pairs < 60)).any()
    if number > 10:
        assert changed[:10].mean() > 2 > changed[100:].mean()


def test_worse_angles_are_taken_by_their_relative_cost():
    assert (temperature(1, 200), temperature(200, 200)) == (1, 0)
    small, large = (walk(11, lambda angles, f=factor: f * bowl(angles))[1] for factor in (1, 2**20))
    assert np.array_equal(small, large)


def test_the_radius_starts_at_a_quarter_of_the_spacing_and_shrinks_to_3_degrees():
    steps = np.diff(walk(6, lambda angles: 1.0, 300)[1], axis=1)[:, 0]
    steps = np.where(steps == 0, np.nan, (steps + 180) % 360 - 180)
    assert np.nanstd(steps[:5]) == pytest.approx(18, rel=0.4)
    assert np.nanstd(steps[15:]) == pytest.approx(3, rel=0.1)
