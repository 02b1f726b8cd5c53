import numpy as np
import pytest

from tpsengine.methods.full_itp.cooling import Schedule, tune

MOVES = np.arange(1, 1001)


def test_exponential_cooling_falls_by_one_ratio():
    temperatures, _ = Schedule("exponential", 10, 0.01, 1000, 50, 9).at(MOVES)
    assert temperatures == pytest.approx(np.geomspace(10, 0.01, 1000))


def test_logarithmic_cooling_ends_where_exponential_cooling_does():
    temperatures, _ = Schedule("logarithmic", 10, 0.01, 1000, 50, 9).at(MOVES)
    assert temperatures[[0, 2, -1]] == pytest.approx([0.09967, 0.04984, 0.01], rel=1e-3)


def test_stepped_cooling_changes_every_2k_moves_and_ends_with_one_block():
    temperatures, blocks = Schedule("stepped", 10, 0.01, 1000, 50, 9).at(MOVES)
    assert temperatures == pytest.approx(np.repeat(np.geomspace(10, 0.01, 10), 100))
    assert blocks[::100].tolist() == [9, 4, 3, 3, 2, 2, 2, 1, 1, 1]


def test_tuning_recovers_the_temperatures_of_known_power_laws():
    lengths = []

    def stage(temperature, length, cold):
        lengths.append(length)
        return 0.02 * temperature**0.7 if cold else 1 - 30 / temperature**0.9

    assert tune(stage, 300, 100, 10_000) == pytest.approx((150 ** (1 / 0.9), 0.25 ** (1 / 0.7)))
    assert lengths[:3] == [100, 150, 225]
