"""Fewer depth doses that span the same ones, so that a tank fills in less time.

The terms of neighbouring layers have much the same plateau and tail. A group's modes are the
leading singular vectors of its layers' doses on the axis of narrow and of broad fields.
"""

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.packs.lowering import WIDTH
from tpsengine.packs.products import ROWS, multiply_tile
from tpsengine.parallel import inlined

BASES = 5  # terms of a layer
GROUP, MODES = BASES * ROWS, 2 * ROWS  # of terms, and what stands for them
_FIELDS_MM2 = np.array([0, 30, 300, 1e6])  # Gaussian fields, from one spot to a broad one
_TOLERANCE = 4e-3  # of a group's highest dose. The tank's own interpolation is off by more.
_FEWEST_DEPTHS = 64  # from which the modes save more than mixing costs


def in_modes(depth_doses: FloatArray, variances_mm2: FloatArray) -> tuple[FloatArray, FloatArray]:
    """(quantities, terms, depths) as a mixing (quantities, modes, GROUP) and the modes' doses.

    The variances are (layers, BASES). If modes would be too rough or save nothing, the mixing is
    empty and the doses are as given.
    """
    quantities, terms, depths = depth_doses.shape
    unchanged = np.zeros((quantities, 0, GROUP), np.float32), depth_doses
    if depths < _FEWEST_DEPTHS or terms < GROUP:
        return unchanged

    def grouped(layers: FloatArray) -> FloatArray:
        whole = np.pad(layers, [(0, 0), (0, -len(variances_mm2) % ROWS), (0, 0), (0, 0)])
        return whole.reshape(quantities, -1, ROWS * layers.shape[2], depths)

    layers = depth_doses.astype(np.float64).reshape(quantities, -1, BASES, depths)
    widths = variances_mm2[:, None] + _FIELDS_MM2[:, None]
    on_axis = grouped(widths[..., :1] / widths @ layers)
    _, sizes, modes = np.linalg.svd(on_axis, full_matrices=False)
    modes = (modes * (sizes > 1e-6 * sizes[..., :1])[..., None])[:, :, :MODES]
    errors = np.abs(on_axis @ modes.swapaxes(2, 3) @ modes - on_axis).max(axis=(2, 3))
    if (errors > _TOLERANCE * np.abs(on_axis).max(axis=(2, 3))).any():
        return unchanged
    mixing = np.ascontiguousarray(modes @ grouped(layers).swapaxes(2, 3), np.float32)
    return mixing.reshape(quantities, -1, GROUP), modes.reshape(quantities, -1, depths)


@inlined
def to_modes(
    mixing: FloatArray, terms: int, fluence: FloatArray, at: tuple[int, int], modes: FloatArray
) -> None:
    """One pack of each term's plane. `at` is the place of the first, and the size of a plane."""
    for mode in range(0, len(mixing), ROWS):
        first = mode // MODES * GROUP
        multiply_tile(
            mixing, (mode * GROUP, GROUP, 1),
            fluence, (at[0] + first * at[1], at[1]),
            modes, (mode * WIDTH, WIDTH), (0, min(GROUP, terms - first), False),
        )  # fmt: skip


@inlined
def to_terms(
    mixing: FloatArray,
    terms: int,
    modes: FloatArray,
    fluence: FloatArray,
    at: tuple[int, int],
    adds: bool,
) -> None:
    """The transpose of `to_modes`. It writes whole tiles of terms."""
    for term in range(0, terms, ROWS):
        first = term // GROUP * MODES
        multiply_tile(
            mixing, (first * GROUP + term % GROUP, 1, GROUP),
            modes, (first * WIDTH, WIDTH),
            fluence, (at[0] + term * at[1], at[1]), (0, MODES, adds),
        )  # fmt: skip
