"""Drawing protons from the phase space, and following them through a range shifter."""

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.monte_carlo.chance import normal, random_bits, turned, uniform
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
from tpsengine.dose.monte_carlo.physics import STEP_MM, Physics, collision_mm, spread_rates
from tpsengine.dose.monte_carlo.source import Source
from tpsengine.parallel import inlined

_LONGEST_MM, _SHORTEST_MM = 8.0, 1.6  # of water, between two deflections


@inlined
def launch(physics: Physics, source: Source, spot: int, state: IntArray, stack: FloatArray) -> None:
    """Put a new primary in the stack's first row."""
    layer, part, chance, bits = source.layer_of[spot], 0, uniform(state), random_bits(state)
    optics, frame = source.optics, source.frame
    while part < optics.shape[1] - 1 and chance > optics[layer, part, 0]:
        part += 1
    for n in range(3):
        stack[0, X + n] = frame[3, n] + source.start_mm * frame[2, n]
        stack[0, U + n] = frame[2, n]
    for axis in range(2):
        sigma, divergence = optics[layer, part, 1 + 3 * axis], optics[layer, part, 2 + 3 * axis]
        correlation, centre = optics[layer, part, 3 + 3 * axis], source.positions_mm[spot, axis]
        a, b = normal(physics.normals, bits, 2 * axis), normal(physics.normals, bits, 2 * axis + 1)
        angle = divergence * (correlation * a + np.sqrt(max(1 - correlation**2, 0.0)) * b)
        angle += centre * source.per_source_mm[axis]
        for n in range(3):
            stack[0, X + n] += (centre + sigma * a + source.start_mm * angle) * frame[axis, n]
            stack[0, U + n] += angle * frame[axis, n]
    length = np.sqrt(stack[0, U] ** 2 + stack[0, V] ** 2 + stack[0, W] ** 2)
    for n in range(3):
        stack[0, U + n] /= length
    range_mm = source.layers[layer, 0] + source.layers[layer, 1] * normal(physics.normals, bits, 4)
    range_mm -= source.air_mm + source.ripple_mm * uniform(state)
    range_mm = min(max(range_mm, 0.0), STEP_MM * (len(physics.losses) - 500))
    stack[0, RANGE], stack[0, BORN] = range_mm, physics.spreads[int(range_mm / STEP_MM), 1]
    stack[0, WEIGHT], stack[0, IN_SHIFTER] = 1.0, 1.0 if source.shifter[0] > -np.inf else 0.0
    stack[0, SPOT] = spot


@inlined
def cross_shifter(
    physics: Physics, source: Source, state: IntArray, stack: FloatArray, top: int
) -> int:
    """Replace the proton in row `top` by itself behind the shifter, by secondaries, or by nothing.

    Gives the stack's new height.
    """
    x, y, z = stack[top, X], stack[top, Y], stack[top, Z]
    u, v, w = stack[top, U], stack[top, V], stack[top, W]
    frame, left, inside, share = source.frame, stack[top, RANGE], True, uniform(state)
    ends_at = collision_mm(physics, left, uniform(state))
    while inside and left > ends_at:
        ahead = u * frame[2, 0] + v * frame[2, 1] + w * frame[2, 2]
        if ahead < 0.05:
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
