"""Matrix products tile by tile, so that the caller can leave out what is zero or not wanted."""

from tpsengine.arrays import FloatArray
from tpsengine.packs.basics import element, filled, load, store
from tpsengine.parallel import uncounted

ROWS = 8  # of a tile, each one pack long: enough to keep two multipliers busy


@uncounted
def multiply_tile(
    left: FloatArray,
    left_at: tuple[int, int, int],
    right: FloatArray,
    right_at: tuple[int, int],
    out: FloatArray,
    out_at: tuple[int, int],
    terms: tuple[int, int, bool],
) -> None:
    """out[r] = the sum over k of left[r, k] * right[k], whose rows are packs.

    The arrays are flat. Each `at` has the place of the element 0, and then the steps in r and in k.
    `terms` are the first k, the one after the last, and whether to add to `out`.
    """
    (a, row, a_step), (b, b_step), (c, c_row), (first, stop, adds) = (
        left_at,
        right_at,
        out_at,
        terms,
    )
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = filled(0.0)
    for k in range(first, stop):
        pack, at = load(right, b + k * b_step), a + k * a_step
        s0 += element(left, at) * pack
        s1 += element(left, at + row) * pack
        s2 += element(left, at + 2 * row) * pack
        s3 += element(left, at + 3 * row) * pack
        s4 += element(left, at + 4 * row) * pack
        s5 += element(left, at + 5 * row) * pack
        s6 += element(left, at + 6 * row) * pack
        s7 += element(left, at + 7 * row) * pack
    for total in (s0, s1, s2, s3, s4, s5, s6, s7):
        store(out, c, load(out, c) + total if adds else total)
        c += c_row
