"""The Monte Carlo kernel: it keeps the lanes full, and sees to what ends a proton's flights."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.monte_carlo.chance import uniform
from tpsengine.dose.monte_carlo.collisions import (
    COLUMNS,
    IN_SHIFTER,
    STACK,
    collide,
)
from tpsengine.dose.monte_carlo.flight import (
    END,
    FIRST,
    GAIN,
    LANES,
    POWER,
    RANGE,
    SECOND,
    SHARE,
    SPOT,
    WEIGHT,
    U,
    V,
    W,
    X,
    Y,
    Z,
    empty_lanes,
    fly,
)  # fmt: skip
from tpsengine.dose.monte_carlo.nozzle import cross_shifter, launch
from tpsengine.dose.monte_carlo.physics import STEP_MM, Physics, collision_mm
from tpsengine.dose.monte_carlo.source import Source
from tpsengine.dose.monte_carlo.world import World, empty_mm, index_at, power_in, to_box_mm
from tpsengine.machines.ions.water import AIR_STOPPING_POWER
from tpsengine.packs.basics import aligned_zeros, load, set_lanes
from tpsengine.packs.lowering import WIDTH
from tpsengine.parallel import inlined, uncounted

_SPOT_COLUMN = SPOT // LANES
_IN_AIR = 1.001 * AIR_STOPPING_POWER


def shoot(
    physics: Physics,
    world: World,
    source: Source,
    counts: IntArray,
    gains: FloatArray,
    state: IntArray,
    tally: FloatArray,
    fields: FloatArray,
) -> FloatArray:
    """Simulate `counts` protons of each spot, which each stand for its `gains`.

    `tally` is (voxels, 2). It gains MeV to water, and that times the LET in MeV/mm. `fields` is the
    same shape or empty. The result has each spot's sum of its MeV, before gains, times each field.
    """
    scores, stack, lanes = np.zeros((len(counts), 2)), np.empty((STACK + 1, COLUMNS)), empty_lanes()
    room = aligned_zeros(COLUMNS * WIDTH).reshape(COLUMNS, WIDTH)
    _shoot(physics, world, source, counts, gains, state, tally, fields, room, stack, lanes, scores)
    return scores


@uncounted
def _shoot(
    physics: Physics,
    world: World,
    source: Source,
    counts: IntArray,
    gains: FloatArray,
    state: IntArray,
    tally: FloatArray,
    fields: FloatArray,
    room: FloatArray,
    stack: FloatArray,
    lanes: FloatArray,
    scores: FloatArray,
) -> None:
    spot, launched, waiting, busy = 0, 0, 0, len(counts) > 0
    while busy:
        wanting = _wanting_care(lanes)
        busy = wanting != -1
        while wanting:
            n, wanting = trailing_zeros(wanting), wanting & (wanting - 1)
            if lanes[RANGE + n] > lanes[END + n]:
                _cross_air(world, state, lanes, n)
            if lanes[RANGE + n] > lanes[END + n]:
                busy = True
                continue
            if lanes[RANGE + n] > STEP_MM:
                waiting = _collide(physics, world, state, tally, fields, stack, waiting, lanes, n)
            own = int(lanes[SPOT + n])
            scores[own, 0] += lanes[FIRST + n]
            scores[own, 1] += lanes[SECOND + n]
            lanes[FIRST + n] = lanes[SECOND + n] = lanes[RANGE + n] = lanes[END + n] = 0.0
            while lanes[RANGE + n] <= 0:
                while waiting == 0 and spot < len(counts):
                    count, spot, launched = _next_spots(counts, spot, launched, room)
                    waiting = launch(physics, source, count, state, room, stack)
                if waiting == 0:
                    break
                waiting, busy = waiting - 1, True
                if stack[waiting, IN_SHIFTER] > 0:
                    waiting = cross_shifter(physics, source, state, stack, waiting)
                else:
                    _enter(physics, world, state, stack, waiting, lanes, n)
                    lanes[GAIN + n] = gains[int(lanes[SPOT + n])]
        fly(physics, world, state, lanes, tally, fields)


@inlined
def _next_spots(
    counts: IntArray, spot: int, launched: int, room: FloatArray
) -> tuple[int, int, int]:
    """Note those of up to a pack of primaries. Gives their number, and how far that has come."""
    count = 0
    while count < WIDTH and spot < len(counts):
        if launched < counts[spot]:
            room[_SPOT_COLUMN, count], count, launched = spot, count + 1, launched + 1
        else:
            spot, launched = spot + 1, 0
    return count, spot, launched


@inlined
def _wanting_care(lanes: FloatArray) -> int:
    """A bit for each lane that stands still or is in air."""
    found = 0
    for n in range(0, LANES, WIDTH):
        stands = load(lanes, RANGE + n) <= load(lanes, END + n)
        found |= set_lanes(stands | (load(lanes, POWER + n) < _IN_AIR)) << n
    return found


@inlined
def _enter(
    physics: Physics,
    world: World,
    state: IntArray,
    stack: FloatArray,
    row: int,
    lanes: FloatArray,
    n: int,
) -> None:
    for column in range(IN_SHIFTER):
        lanes[column * LANES + n] = stack[row, column]
    lanes[END + n] = collision_mm(physics, lanes[RANGE + n], uniform(state))
    _cross_air(world, state, lanes, n)
    # The first flight is cut short by chance, so that no deflection or step lines up.
    lanes[SHARE + n] = uniform(state)


@inlined
def _cross_air(world: World, state: IntArray, lanes: FloatArray, n: int) -> None:
    """Go on to where there is matter or dose to score. A proton that meets neither is stopped."""
    x, y, z = lanes[X + n], lanes[Y + n], lanes[Z + n]
    u, v, w = lanes[U + n], lanes[V + n], lanes[W + n]
    length, left = to_box_mm(world, x, y, z, u, v, w), 0.0
    if length >= 0:
        length += empty_mm(world, x + length * u, y + length * v, z + length * w, u, v, w)
        x, y, z = x + length * u, y + length * v, z + length * w
        left = max(lanes[RANGE + n] - length * AIR_STOPPING_POWER, 0.0)
        if length > 0:
            lanes[SHARE + n] = uniform(state)
    lanes[X + n], lanes[Y + n], lanes[Z + n], lanes[RANGE + n] = x, y, z, left
    lanes[POWER + n] = power_in(world, index_at(world.matter, x, y, z))


@inlined
def _collide(
    physics: Physics,
    world: World,
    state: IntArray,
    tally: FloatArray,
    fields: FloatArray,
    stack: FloatArray,
    waiting: int,
    lanes: FloatArray,
    n: int,
) -> int:
    """Score what stays on the spot, and give the stack's new height."""
    for column in range(IN_SHIFTER):
        stack[STACK, column] = lanes[column * LANES + n]
    stack[STACK, IN_SHIFTER] = 0.0
    waiting, mev = collide(physics, state, stack, waiting)
    voxel = int(index_at(world.tally, lanes[X + n], lanes[Y + n], lanes[Z + n]))
    if voxel >= 0:
        # In air a collision is too rare to stand for those that water would have there.
        mev *= lanes[WEIGHT + n] / max(lanes[POWER + n], 0.2)
        now = int(lanes[RANGE + n] / STEP_MM)
        # It counts at its proton's LET, since only that of protons is averaged.
        let = (physics.losses[now + 1, 0] - physics.losses[now, 0]) / STEP_MM
        tally[voxel, 0] += lanes[GAIN + n] * mev
        tally[voxel, 1] += lanes[GAIN + n] * mev * let
        if len(fields):
            lanes[FIRST + n] += mev * fields[voxel, 0]
            lanes[SECOND + n] += mev * fields[voxel, 1]
    return waiting
