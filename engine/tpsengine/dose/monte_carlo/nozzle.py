"""Drawing protons from the phase space, and following them through a range shifter."""

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.monte_carlo.chance import (
    normal,
    normal_packs,
    random_bits,
    turned,
    turned_packs,
    uniform,
    uniform_pack,
)
from tpsengine.dose.monte_carlo.collisions import (
    BORN,
    IN_SHIFTER,
    RANGE,
    SPOT,
    STACK,
    WEIGHT,
    U,
    V,
    W,
    X,
    Y,
    Z,
    collide,
)
from tpsengine.dose.monte_carlo.physics import (
    STEP_MM,
    Physics,
    collision_mm,
    collisions_mm_of,
    spread_rates,
    spread_rates_of,
)
from tpsengine.dose.monte_carlo.source import Source
from tpsengine.packs.basics import (
    Pack,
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

_LONGEST_MM, _SHORTEST_MM = 8.0, 1.6  # of water, between two deflections
_LEAST_AHEAD = 0.05


@uncounted
def launch(
    physics: Physics,
    source: Source,
    count: int,
    state: IntArray,
    room: FloatArray,
    stack: FloatArray,
) -> int:
    """Fill the empty stack with `count` primaries, or with what comes of them in a range shifter.

    `room` has a pack for each of the stack's columns, and that of SPOT is given.
    """
    _draw(physics, source, state, room)
    collided = _through_shifter(physics, source, state, room) if source.shifter[0] > -np.inf else 0
    top = 0
    for n in range(count):
        if room[RANGE, n] >= STEP_MM:
            row = STACK if collided >> n & 1 else top
            for column in range(IN_SHIFTER):
                stack[row, column] = room[column, n]
            stack[row, IN_SHIFTER] = row == STACK
            top = collide(physics, state, stack, top)[0] if row == STACK else top + 1
    return top


@inlined
def _draw(physics: Physics, source: Source, state: IntArray, room: FloatArray) -> None:
    spot, frame, gaussians = whole(load(room, SPOT * WIDTH)), source.frame, source.optics.shape[1]
    layer, chance = gather(source.layer_of, spot), uniform_pack(state)
    row = first = layer * (7 * gaussians)
    for part in range(1, gaussians):
        row = where(chance > gather(source.optics, first + 7 * (part - 1)), first + 7 * part, row)
    along_x, along_y = gather_two(source.positions_mm, 2 * spot)
    x, slope_x = _on_axis(physics, source, state, row + 1, along_x, source.per_source_mm[0])
    y, slope_y = _on_axis(physics, source, state, row + 4, along_y, source.per_source_mm[1])
    unit = 1 / sqrt(1 + slope_x * slope_x + slope_y * slope_y)
    for n in range(3):
        middle = frame[3, n] + source.start_mm * frame[2, n]
        store(room, (X + n) * WIDTH, middle + x * frame[0, n] + y * frame[1, n])
        store(
            room,
            (U + n) * WIDTH,
            unit * (frame[2, n] + slope_x * frame[0, n] + slope_y * frame[1, n]),
        )
    mean, spread = gather_two(source.layers, 2 * layer)
    left = mean + spread * normal_packs(physics.normals, state)[0]
    left -= source.air_mm + source.ripple_mm * uniform_pack(state)
    left = minimum(maximum(left, 0), STEP_MM * (len(physics.losses) - 500))
    store(room, RANGE * WIDTH, left)
    store(room, BORN * WIDTH, gather(physics.spreads, 4 * whole(left * (1 / STEP_MM)) + 1))
    store(room, WEIGHT * WIDTH, filled(1.0))


@inlined
def _on_axis(
    physics: Physics, source: Source, state: IntArray, at: Pack, centre: Pack, per_source_mm: float
) -> tuple[Pack, Pack]:
    """The place at the start, and the slope."""
    (sigma, divergence), correlation = gather_two(source.optics, at), gather(source.optics, at + 2)
    a, b, _ = normal_packs(physics.normals, state)
    slope = divergence * (correlation * a + sqrt(maximum(1 - correlation * correlation, 0)) * b)
    slope += centre * per_source_mm
    return centre + sigma * a + source.start_mm * slope, slope


@inlined
def _through_shifter(physics: Physics, source: Source, state: IntArray, room: FloatArray) -> int:
    """As `cross_shifter`, up to any collision. Gives a bit for each lane that has one."""
    x, y, z = load(room, X * WIDTH), load(room, Y * WIDTH), load(room, Z * WIDTH)
    u, v, w = load(room, U * WIDTH), load(room, V * WIDTH), load(room, W * WIDTH)
    frame, left, share = source.frame, load(room, RANGE * WIDTH), uniform_pack(state)
    ends_at, inside = collisions_mm_of(physics, left, uniform_pack(state)), left >= 0
    while set_lanes(inside & (left > ends_at)):
        moves = inside & (left > ends_at)
        place = (x - frame[3, 0]) * frame[2, 0] + (y - frame[3, 1]) * frame[2, 1]
        ahead = maximum(u * frame[2, 0] + v * frame[2, 1] + w * frame[2, 2], _LEAST_AHEAD)
        to_face = (source.shifter[0] - place - (z - frame[3, 2]) * frame[2, 2]) / ahead
        wet = share * minimum(maximum(left * (1 / 3), _SHORTEST_MM), _LONGEST_MM)
        length = minimum(minimum(wet, left - ends_at + 1e-3) * (1 / source.shifter[1]), to_face)
        inside, length = where(moves, length < to_face, inside), where(moves, maximum(length, 0), 0)
        x, y, z, wet = x + length * u, y + length * v, z + length * w, length * source.shifter[1]
        left, share = left - wet, filled(1.0)
        turning, straying = spread_rates_of(physics, left, load(room, BORN * WIDTH))
        a, b, c = normal_packs(physics.normals, state)
        angle = sqrt(turning * wet * source.shifter[2])
        u, v, w = turned_packs(u, v, w, angle * a, angle * b)
        left = where(left > ends_at, maximum(left + c * sqrt(straying * wet), ends_at + 1e-4), left)
    for column, values in ((X, x), (Y, y), (Z, z), (U, u), (V, v), (W, w), (RANGE, left)):
        store(room, column * WIDTH, values)
    return set_lanes(inside)


@inlined
def cross_shifter(
    physics: Physics, source: Source, state: IntArray, stack: FloatArray, top: int
) -> int:
    """Replace the secondary in row `top` by itself behind the shifter, by others, or by nothing.

    Gives the stack's new height.
    """
    x, y, z = stack[top, X], stack[top, Y], stack[top, Z]
    u, v, w = stack[top, U], stack[top, V], stack[top, W]
    frame, left, inside, share = source.frame, stack[top, RANGE], True, uniform(state)
    ends_at = collision_mm(physics, left, uniform(state))
    while inside and left > ends_at:
        ahead = u * frame[2, 0] + v * frame[2, 1] + w * frame[2, 2]
        if ahead < _LEAST_AHEAD:
            return top
        place = (x - frame[3, 0]) * frame[2, 0] + (y - frame[3, 1]) * frame[2, 1]
        to_face = (source.shifter[0] - place - (z - frame[3, 2]) * frame[2, 2]) / ahead
        wet = min(share * min(max(left / 3, _SHORTEST_MM), _LONGEST_MM), left - ends_at + 1e-6)
        length = max(min(wet / source.shifter[1], to_face), 0.0)
        inside, wet = length < to_face, length * source.shifter[1]
        x, y, z, left = x + length * u, y + length * v, z + length * w, left - wet
        turning, straying = spread_rates(physics, left, stack[top, BORN])
        angle, straggling = np.sqrt(turning * wet * source.shifter[2]), np.sqrt(straying * wet)
        bits, share = random_bits(state), 1.0
        a, b = normal(physics.normals, bits, 0), normal(physics.normals, bits, 1)
        u, v, w = turned(u, v, w, angle * a, angle * b, 1.0)
        if left > ends_at:
            left = max(left + straggling * normal(physics.normals, bits, 2), ends_at + 1e-6)
    if left < STEP_MM:
        return top
    row = STACK if inside else top
    stack[row, WEIGHT], stack[row, BORN], stack[row, SPOT] = (
        stack[top, WEIGHT],
        stack[top, BORN],
        stack[top, SPOT],
    )
    stack[row, X], stack[row, Y], stack[row, Z] = x, y, z
    stack[row, U], stack[row, V], stack[row, W] = u, v, w
    stack[row, RANGE], stack[row, IN_SHIFTER] = left, 1.0 if inside else 0.0
    return collide(physics, state, stack, top)[0] if inside else top + 1
