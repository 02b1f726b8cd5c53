"""A last descent on the weights of the spots that annealing chose."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.methods.full_itp.landscape import Landscape
from tpsengine.methods.full_itp.spot import new_scratch, spot_dose
from tpsengine.optimisation.cost import cost_and_slopes, stiffness
from tpsengine.optimisation.descent import equalising_scales, minimise
from tpsengine.optimisation.minimum_mu import meet_minimum_mu
from tpsengine.parallel import each, pieces

# Iterations. The background is computed afresh before each round.
_ROUNDS = (60, 60, 40)
_REPAIRS, _REPAIR_ITERATIONS = 3, 15
_TOLERANCE = 1e-3
_PIECES = 8


def polish(
    landscape: Landscape,
    places: IntArray,
    metersets: FloatArray,
    least_mu: float,
    on_step: Callable[[float], None],
) -> FloatArray:
    """Better metersets, each 0 or at least `least_mu`. `on_step` gets the share that is done."""
    from scipy.sparse import csr_array

    tables, objectives, size = (
        landscape.tables,
        landscape.entries.objectives,
        len(landscape.entries.row_of),
    )

    def block(part: slice) -> "csr_array[np.float32]":
        scratch, columns, values = new_scratch(tables), [], []
        entries, doses = (
            np.empty(tables.full.most, np.uint32),
            np.empty(tables.full.most, np.float32),
        )
        for trajectory, energy in places[part].tolist():
            count = spot_dose(
                tables.layout, tables.full, trajectory, energy, scratch, entries, doses
            )
            columns.append(entries[:count].astype(np.int32))
            values.append(doses[:count].copy())
        starts = np.cumsum([0, *map(len, values)], dtype=np.int32)
        return csr_array(
            (np.concatenate(values), np.concatenate(columns), starts), (len(values), size)
        )

    parts = pieces(len(places), -(-len(places) // _PIECES))
    blocks = each(block, parts)
    stiff = stiffness(objectives, size).astype(np.float32)
    scales = equalising_scales(np.concatenate(each(lambda one: one.power(2) @ stiff, blocks)))
    transposed = list(zip((one.T for one in blocks), parts, strict=True))
    steps = iter(np.linspace(0, 1, sum(_ROUNDS) + _REPAIRS * _REPAIR_ITERATIONS).tolist())

    def evaluate(scaled: FloatArray) -> tuple[float, Callable[[], FloatArray]]:
        weights = (scaled * scales).astype(np.float32)
        dose = sum(each(lambda pair: pair[0] @ weights[pair[1]], transposed), background)
        cost, slopes = cost_and_slopes(objectives, dose)
        single = slopes.astype(np.float32)
        return cost, lambda: np.concatenate(each(lambda one: one @ single, blocks)) * scales

    def descend(
        start: FloatArray, lower: FloatArray, movable: BoolArray, iterations: int
    ) -> FloatArray:
        found = minimise(
            evaluate,
            start / scales,
            lower / scales,
            movable,
            iterations,
            _TOLERANCE,
            lambda _: on_step(next(steps)),
        )
        return np.maximum(found * scales, lower)

    for iterations in _ROUNDS:
        background = landscape.background(places, metersets)
        metersets = descend(
            metersets, np.zeros(len(places)), np.ones(len(places), bool), iterations
        )
    background = landscape.background(places, metersets)
    return meet_minimum_mu(
        metersets, least_mu, _REPAIRS, partial(descend, iterations=_REPAIR_ITERATIONS)
    )
