"""Moving many protons through the patient side by side, in the lanes of packs.

A proton is tracked by its residual range in water. It flies straight for a few short steps, each of
which reads the stopping power and scores, and then takes the scattering and straggling of them all.
"""

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.monte_carlo.chance import normal_packs, turned_packs
from tpsengine.dose.monte_carlo.physics import Physics, losses_of, spread_rates_of
from tpsengine.dose.monte_carlo.world import World, indices_at, powers_at
from tpsengine.packs.basics import (
    Pack,
    absolute,
    add_two,
    filled,
    gather,
    gather_two,
    load,
    maximum,
    minimum,
    set_lanes,
    sqrt,
    store,
    where,
    whole,
)
from tpsengine.packs.lowering import WIDTH
from tpsengine.parallel import inlined, uncounted
from tpsengine.patient.scattering import tissue_scatterings

LANES = 4 * WIDTH
# Where each value starts in one flat array. The first ten are those of the stack.
# A lane whose RANGE is at most its END stands still.
(
    X, Y, Z, U, V, W, RANGE, WEIGHT, BORN, SPOT, END, GAIN, POWER, SHARE, FIRST, SECOND, _NUMBER,
    _SIZE,
) = range(0, 18 * LANES, LANES)  # fmt: skip
_STEPS = 4  # in a flight
_EDGE = 0.1  # a step across a greater change in stopping power is sampled more finely
_SOFT_TISSUE = 0.94  # it has carbon, and scatters a little less than the same WET of water
_SHARE_OF_RANGE, _SHORTEST_MM = 1 / 9, 0.5  # a step's water-equivalent length near the peak


def empty_lanes() -> FloatArray:
    lanes = np.zeros(_SIZE, np.float32)
    for column in (W, POWER, BORN):
        lanes[column : column + LANES] = 1
    lanes[_NUMBER:] = np.arange(LANES)
    return lanes


@uncounted
def fly(
    physics: Physics,
    world: World,
    state: IntArray,
    lanes: FloatArray,
    tally: FloatArray,
    fields: FloatArray,
) -> None:
    for n in range(0, LANES, WIDTH):
        if set_lanes(load(lanes, RANGE + n) > load(lanes, END + n)):
            wet, scattering = _steps(physics, world, lanes, n, tally, fields)
            _deflect(physics, state, lanes, n, wet, scattering)


@inlined
def _steps(
    physics: Physics, world: World, lanes: FloatArray, n: int, tally: FloatArray, fields: FloatArray
) -> tuple[Pack, Pack]:
    """Gives the path in water, and that which would scatter as much."""
    x, y, z = load(lanes, X + n), load(lanes, Y + n), load(lanes, Z + n)
    u, v, w = load(lanes, U + n), load(lanes, V + n), load(lanes, W + n)
    left, end, power = load(lanes, RANGE + n), load(lanes, END + n), load(lanes, POWER + n)
    longest = maximum(_SHARE_OF_RANGE * left, _SHORTEST_MM) / power
    length = load(lanes, SHARE + n) * minimum(longest, world.step_mm)
    if len(world.metal):
        length = minimum(length, _near_metal(world, x, y, z, 1, world.step_mm))
    energy, stopped = losses_of(physics.losses, left)
    path = scattering = filled(0.0)
    for _ in range(_STEPS):
        length = where(left > end, minimum(length, (left - end + 1e-3) / power), 0)
        dx, dy, dz = length * u, length * v, length * w
        x, y, z, before = x + dx, y + dy, z + dz, power
        power = powers_at(world, x, y, z)
        mean, edges = (before + power) * 0.5, absolute(power - before) > _EDGE
        if set_lanes(edges):
            mean = where(edges, _mean_power(world, x, y, z, dx, dy, dz), mean)
        wet = mean * length
        left, path = left - wet, path + wet
        scattering += wet * tissue_scatterings(mean, _SOFT_TISSUE)
        midway = x - 0.5 * dx, y - 0.5 * dy, z - 0.5 * dz
        if len(world.metal):
            excess = _near_metal(world, midway[0], midway[1], midway[2], 0, 0.0)
            scattering += length * world.power_scale * excess
        # What water would have taken from each proton along its step.
        voxel = indices_at(world.tally, midway[0], midway[1], midway[2])
        to_water = where(voxel >= 0, load(lanes, WEIGHT + n) / mean, 0)
        energy_then, stopped_then = energy, stopped
        energy, stopped = losses_of(physics.losses, left)
        mev, by_let = to_water * (energy_then - energy), to_water * (stopped_then - stopped)
        _score(lanes, n, 2 * maximum(voxel, 0), mev, by_let, tally, fields)
    for column, values in ((X, x), (Y, y), (Z, z), (RANGE, left), (POWER, power)):
        store(lanes, column + n, values)
    store(lanes, SHARE + n, filled(1.0))
    return path, scattering


@inlined
def _score(
    lanes: FloatArray,
    n: int,
    at: Pack,
    mev: Pack,
    by_let: Pack,
    tally: FloatArray,
    fields: FloatArray,
) -> None:
    gain = load(lanes, GAIN + n)
    add_two(tally, at, gain * mev, gain * by_let)
    if len(fields):
        first, second = gather_two(fields, at)
        store(lanes, FIRST + n, load(lanes, FIRST + n) + mev * first)
        store(lanes, SECOND + n, load(lanes, SECOND + n) + mev * second)


@inlined
def _deflect(
    physics: Physics, state: IntArray, lanes: FloatArray, n: int, wet: Pack, scattering: Pack
) -> None:
    left, end = load(lanes, RANGE + n), load(lanes, END + n)
    turning, straying = spread_rates_of(physics, left, load(lanes, BORN + n))
    a, b, c = normal_packs(physics.normals, state, whole(load(lanes, _NUMBER + n)))
    strayed = maximum(left + c * sqrt(straying * wet), end + 1e-4)
    store(lanes, RANGE + n, where(left > end, strayed, left))
    u, v, w = load(lanes, U + n), load(lanes, V + n), load(lanes, W + n)
    angle = sqrt(turning * scattering)
    u, v, w = turned_packs(u, v, w, angle * a, angle * b)
    for column, values in ((U, u), (V, v), (W, w)):
        store(lanes, column + n, values)


@inlined
def _near_metal(world: World, x: Pack, y: Pack, z: Pack, column: int, elsewhere: float) -> Pack:
    cell = indices_at(world.near_metal, x, y, z)
    return where(cell >= 0, gather(world.metal, 2 * maximum(cell, 0) + column), elsewhere)


@inlined
def _mean_power(world: World, x: Pack, y: Pack, z: Pack, dx: Pack, dy: Pack, dz: Pack) -> Pack:
    """Along the step just made."""
    total = filled(0.0)
    for part in range(4):
        back = 0.125 + 0.25 * part
        total += powers_at(world, x - back * dx, y - back * dy, z - back * dz)
    return total * 0.25
