"""Each function of packs, compiled, against its own body in NumPy."""

import numpy as np
import pytest

from tpsengine.packs import basics as b
from tpsengine.packs import products
from tpsengine.packs.functions import log
from tpsengine.packs.products import ROWS
from tpsengine.parallel import uncounted


def everything(values, at, out):
    x, y, i = b.load(values, 3), b.load(values, 19), b.load(at, 0)
    first, second = b.gather_two(values, i)
    b.store(out, 0, b.gather(values, i) - 2 * second / (b.absolute(first) + 1))
    b.store(out, 16, b.where((x > 0) & (y <= 0.5) | (x < -1), b.sqrt(x * x), 4 * y))
    b.store(out, 32, b.minimum(x, y) + b.maximum(x, 0.25) * b.element(values, 7) + b.filled(3))
    b.store(out, 48, b.real(((i << 3) ^ b.lane_numbers()) >> 1) + b.real(b.whole(9 * x)))
    b.store(out, 64, b.from_bits(b.bits_of(x) & 0x7FFFFFFF))
    b.prefetch(values, i)
    b.store(out, 96, y + b.mean_of_four(x))
    b.add_two(out, (i & 3) + 80, x, y)
    return b.set_lanes(x >= y)


def test_the_basics_are_what_numpy_gives():
    compiled = uncounted(everything)
    for random in map(np.random.default_rng, range(5)):
        values, at = random.normal(size=50).astype("f4"), random.integers(49, size=16, dtype="i4")
        ours, theirs = np.zeros((2, 112), "f4")
        assert compiled(values, at, ours) == everything(values, at, theirs)
        assert ours == pytest.approx(theirs, abs=1e-5)


def test_log():
    @uncounted
    def logs(values, out):
        for n in range(0, len(values), 16):
            b.store(out, n, log(b.load(values, n)))

    logs(values := np.geomspace(1e-30, 1e30, 1600, dtype="f4"), out := np.empty(1600, "f4"))
    assert out == pytest.approx(np.log(values.astype("f8")), abs=1e-5)


@pytest.mark.parametrize("has_many_registers", [False, True])
def test_a_tile_is_part_of_a_product(has_many_registers, monkeypatch):
    random = np.random.default_rng(0)
    left, right = (random.random(shape, "f4") for shape in ((1, 12, 20), (20, 40)))
    out = np.ones(ROWS * 16, "f4")
    monkeypatch.setattr(products, "has_many_registers", lambda: has_many_registers)
    multiply = products.multiply_tile.py_func  # so that any processor runs both kernels
    multiply(left, (2 * 20, 20, 1), right, (5, 40), out, (0, 16), (3, 17, True))
    assert out == pytest.approx(1 + (left[0, 2:10, 3:17] @ right[3:17, 5:21]).ravel(), rel=1e-5)
