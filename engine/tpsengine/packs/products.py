"""Matrix products tile by tile, so that the caller can leave out what is zero or not wanted."""

from tpsengine.arrays import FloatArray
from tpsengine.packs.basics import element, filled, has_many_registers, load, store
from tpsengine.parallel import inlined, uncounted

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
    if has_many_registers():
        _eight_rows(left, left_at, right, right_at, out, out_at, terms)
        return
    (a, row, a_step), (c, c_row) = left_at, out_at
    for r in range(0, ROWS, 4):
        own_left, own_out = (a + r * row, row, a_step), (c + r * c_row, c_row)
        _four_rows(left, own_left, right, right_at, out, own_out, terms)


@inlined
def _eight_rows(
    left: FloatArray,
    left_at: tuple[int, int, int],
    right: FloatArray,
    right_at: tuple[int, int],
    out: FloatArray,
    out_at: tuple[int, int],
    terms: tuple[int, int, bool],
) -> None:
    (a, row, a_step), (b, b_step), (c, c_row) = left_at, right_at, out_at
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = filled(0.0)
    for k in range(terms[0], terms[1]):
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
        store(out, c, load(out, c) + total if terms[2] else total)
        c += c_row


@inlined
def _four_rows(
    left: FloatArray,
    left_at: tuple[int, int, int],
    right: FloatArray,
    right_at: tuple[int, int],
    out: FloatArray,
    out_at: tuple[int, int],
    terms: tuple[int, int, bool],
) -> None:
    """With AVX2, the sums of eight rows would fill every register, and spill into memory."""
    (a, row, a_step), (b, b_step), (c, c_row) = left_at, right_at, out_at
    s0 = s1 = s2 = s3 = filled(0.0)
    for k in range(terms[0], terms[1]):
        pack, at = load(right, b + k * b_step), a + k * a_step
        s0 += element(left, at) * pack
        s1 += element(left, at + row) * pack
        s2 += element(left, at + 2 * row) * pack
        s3 += element(left, at + 3 * row) * pack
    for total in (s0, s1, s2, s3):
        store(out, c, load(out, c) + total if terms[2] else total)
        c += c_row
