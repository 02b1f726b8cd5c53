"""Moving many protons through the patient side by side.

A proton is tracked by its residual range in water. It flies straight for a few short steps, each of
which reads the stopping power and scores, and then takes the scattering and straggling of them all.
One proton alone would keep a core waiting for each result, so each loop runs over many, its lanes.
The loops are short, and those that only calculate stand apart so that they vectorise.
"""

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.monte_carlo.chance import normal, random_bits, turned
from tpsengine.dose.monte_carlo.physics import Physics, losses_at, spread_rates
from tpsengine.dose.monte_carlo.world import World, index_at, power_in
from tpsengine.machines.ions.water import AIR_STOPPING_POWER
from tpsengine.parallel import inlined
from tpsengine.patient.scattering import tissue_scattering

LANES = 64
# Where each value starts in one flat array: the compiler vectorises only if it knows the offsets.
# The first ten are those of the stack. A lane whose RANGE is at most its END stands still.
(
    X, Y, Z, U, V, W, RANGE, WEIGHT, BORN, SPOT, END, GAIN, POWER, ENERGY, STOPPED, SHARE, FIRST,
    SECOND, _LENGTH, _CELL, _VOXEL, _WET, _SCATTERING, _MEAN, _A, _B, SIZE,
) = range(0, 27 * LANES, LANES)  # fmt: skip
_STEPS = 4  # in a flight
_EDGE = 0.1  # a step across a greater change in stopping power is sampled more finely
_SOFT_TISSUE = 0.94  # it has carbon, and scatters a little less than the same WET of water
_SHARE_OF_RANGE, _SHORTEST_MM = 1 / 9, 0.5  # a step's water-equivalent length near the peak


@inlined
def fly(
    physics: Physics,
    world: World,
    state: IntArray,
    lanes: FloatArray,
    tally: FloatArray,
    fields: FloatArray,
) -> None:
    for n in range(LANES):
        longest = max(_SHARE_OF_RANGE * lanes[RANGE + n], _SHORTEST_MM) / lanes[POWER + n]
        lanes[_LENGTH + n] = lanes[SHARE + n] * min(world.step_mm, longest)
        lanes[SHARE + n], lanes[_WET + n], lanes[_SCATTERING + n] = 1.0, 0.0, 0.0
    if len(world.metal):
        _shorten_near_metal(world, lanes)
    for _ in range(_STEPS):
        _advance(world, lanes)
        _slow_down(world, lanes)
        if len(world.metal):
            _scatter_in_metal(world, lanes)
        _score(physics, lanes, tally, fields)
    _deflect(physics, state, lanes)


@inlined
def _deflect(physics: Physics, state: IntArray, lanes: FloatArray) -> None:
    for n in range(LANES):
        lanes[_A + n], lanes[_B + n] = spread_rates(physics, lanes[RANGE + n], lanes[BORN + n])
    for n in range(LANES):
        lanes[_A + n] = np.sqrt(lanes[_A + n] * lanes[_SCATTERING + n])
        lanes[_WET + n] = np.sqrt(lanes[_B + n] * lanes[_WET + n])
    for n in range(LANES):
        angle, bits = lanes[_A + n], random_bits(state)
        lanes[_A + n] = angle * normal(physics.normals, bits, 0)
        lanes[_B + n] = angle * normal(physics.normals, bits, 1)
        lanes[_WET + n] *= normal(physics.normals, bits, 2)
    for n in range(LANES):
        left, end = lanes[RANGE + n], lanes[END + n]
        lanes[RANGE + n] = max(left + lanes[_WET + n], end + 1e-6) if left > end else left
    for n in range(LANES):
        lanes[ENERGY + n], lanes[STOPPED + n] = losses_at(physics.losses, lanes[RANGE + n])
    for n in range(LANES):
        u, v, w = turned(
            lanes[U + n], lanes[V + n], lanes[W + n], lanes[_A + n], lanes[_B + n], 1.0
        )
        lanes[U + n], lanes[V + n], lanes[W + n] = u, v, w


@inlined
def _advance(world: World, lanes: FloatArray) -> None:
    for n in range(LANES):
        spare = lanes[RANGE + n] - lanes[END + n]
        length = min(lanes[_LENGTH + n], (spare + 1e-3) / lanes[POWER + n]) * (spare > 0)
        dx, dy, dz = length * lanes[U + n], length * lanes[V + n], length * lanes[W + n]
        x, y, z = lanes[X + n] + dx, lanes[Y + n] + dy, lanes[Z + n] + dz
        lanes[X + n], lanes[Y + n], lanes[Z + n], lanes[_LENGTH + n] = x, y, z, length
        lanes[_CELL + n] = index_at(world.matter, x, y, z)
        lanes[_VOXEL + n] = index_at(world.tally, x - dx / 2, y - dy / 2, z - dz / 2)


@inlined
def _slow_down(world: World, lanes: FloatArray) -> None:
    for n in range(LANES):
        lanes[_A + n] = world.power[np.uint32(max(lanes[_CELL + n], 0.0))]
    edges = 0
    for n in range(LANES):
        power = max(lanes[_A + n] * world.power_scale * (lanes[_CELL + n] >= 0), AIR_STOPPING_POWER)
        lanes[_MEAN + n], lanes[_B + n] = (
            (power + lanes[POWER + n]) / 2,
            abs(power - lanes[POWER + n]),
        )
        lanes[POWER + n] = power
        edges += lanes[_B + n] > _EDGE
    for n in range(LANES if edges else 0):
        if lanes[_B + n] > _EDGE:
            lanes[_MEAN + n] = _mean_power(world, lanes, n)
    for n in range(LANES):
        wet = lanes[_MEAN + n] * lanes[_LENGTH + n]
        lanes[RANGE + n] -= wet
        lanes[_WET + n] += wet
        lanes[_SCATTERING + n] += wet * tissue_scattering(lanes[_MEAN + n], _SOFT_TISSUE)


@inlined
def _shorten_near_metal(world: World, lanes: FloatArray) -> None:
    for n in range(LANES):
        cell = index_at(world.near_metal, lanes[X + n], lanes[Y + n], lanes[Z + n])
        if cell >= 0:
            lanes[_LENGTH + n] = min(lanes[_LENGTH + n], world.metal[np.uint32(cell), 1])


@inlined
def _scatter_in_metal(world: World, lanes: FloatArray) -> None:
    """Add its excess along the step just made."""
    for n in range(LANES):
        back = lanes[_LENGTH + n] / 2
        x, y = lanes[X + n] - back * lanes[U + n], lanes[Y + n] - back * lanes[V + n]
        cell = index_at(world.near_metal, x, y, lanes[Z + n] - back * lanes[W + n])
        if cell >= 0:
            excess = world.power_scale * world.metal[np.uint32(cell), 0]
            lanes[_SCATTERING + n] += lanes[_LENGTH + n] * excess


@inlined
def _score(physics: Physics, lanes: FloatArray, tally: FloatArray, fields: FloatArray) -> None:
    """What water would have taken from each proton along its step."""
    for n in range(LANES):
        lanes[_A + n], lanes[_B + n] = losses_at(physics.losses, lanes[RANGE + n])
    for n in range(LANES):
        to_water = lanes[WEIGHT + n] / lanes[_MEAN + n] * (lanes[_VOXEL + n] >= 0)
        energy, stopped = lanes[_A + n], lanes[_B + n]
        lanes[_MEAN + n] = mev = to_water * (lanes[ENERGY + n] - energy)
        lanes[_A + n] = lanes[GAIN + n] * mev
        lanes[_B + n] = lanes[GAIN + n] * to_water * (lanes[STOPPED + n] - stopped)
        lanes[ENERGY + n], lanes[STOPPED + n] = energy, stopped
        lanes[_VOXEL + n] = max(lanes[_VOXEL + n], 0.0)
    for n in range(LANES):
        voxel = np.uint32(lanes[_VOXEL + n])
        tally[voxel, 0] += np.float32(lanes[_A + n])
        tally[voxel, 1] += np.float32(lanes[_B + n])
    for n in range(LANES if len(fields) else 0):
        voxel = np.uint32(lanes[_VOXEL + n])
        lanes[FIRST + n] += lanes[_MEAN + n] * fields[voxel, 0]
        lanes[SECOND + n] += lanes[_MEAN + n] * fields[voxel, 1]


@inlined
def _mean_power(world: World, lanes: FloatArray, n: int) -> float:
    """Along the step just made."""
    total = 0.0
    for part in range(4):
        back = (0.125 + 0.25 * part) * lanes[_LENGTH + n]
        x, y = lanes[X + n] - back * lanes[U + n], lanes[Y + n] - back * lanes[V + n]
        total += power_in(world, index_at(world.matter, x, y, lanes[Z + n] - back * lanes[W + n]))
    return total / 4
