"""Moving many protons through the patient side by side, in the lanes of packs.

A proton is tracked by its residual range in water. It flies straight for a few short steps, each of
which reads the stopping power and scores, and then takes the scattering and straggling of them all.
One pack alone would keep a core waiting for memory, so each short stage runs over several.
"""

from numba.cpython.unsafe.numbers import trailing_zeros

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.monte_carlo.chance import normal_packs, turned_packs
from tpsengine.dose.monte_carlo.physics import Physics, losses_of, spread_rates_of
from tpsengine.dose.monte_carlo.world import World, indices_at, powers_in, unchecked_indices_at
from tpsengine.packs.basics import (
    Pack,
    absolute,
    add_two,
    aligned_zeros,
    bits_of,
    element,
    filled,
    from_bits,
    gather,
    gather_two,
    lane_numbers,
    load,
    maximum,
    mean_of_four,
    minimum,
    prefetch,
    real,
    set_lanes,
    sqrt,
    store,
    where,
)
from tpsengine.packs.lowering import WIDTH
from tpsengine.parallel import inlined, uncounted
from tpsengine.patient.scattering import tissue_scatterings

LANES = 4 * WIDTH
# Where each value starts in one flat array. The first ten are those of the stack.
# A lane whose RANGE is at most its END stands still.
(
    X, Y, Z, U, V, W, RANGE, WEIGHT, BORN, SPOT, END, GAIN, POWER, SHARE, FIRST, SECOND, _LENGTH,
    _CELL, _VOXEL, _MEAN, _WET, _SCATTERING, _ENERGY, _STOPPED, _MEV, _BY_LET, _AT, _SIZE,
) = range(0, 28 * LANES, LANES)  # fmt: skip
_STEPS = 4  # in a flight
_EDGE = 0.1  # a step across a greater change in stopping power is sampled more finely
_SOFT_TISSUE = 0.94  # it has carbon, and scatters a little less than the same WET of water
_SHARE_OF_RANGE, _SHORTEST_MM = 1 / 9, 0.5  # a step's water-equivalent length near the peak


def empty_lanes() -> FloatArray:
    lanes = aligned_zeros(_SIZE)
    for column in (W, POWER, BORN):
        lanes[column : column + LANES] = 1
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
        _set_out(physics, world, lanes, n)
    for step in range(_STEPS):
        for n in range(0, LANES, WIDTH):
            _advance(world, lanes, n)
        edges = 0
        for n in range(0, LANES, WIDTH):
            edges |= _read_matter(world, lanes, n) << n
        for n in range(0, LANES if step else 0, WIDTH):  # the last step's, while the CT is awaited
            _score(lanes, n, tally, fields)
        while edges:
            n, edges = trailing_zeros(edges), edges & (edges - 1)
            lanes[_MEAN + n] = _mean_power(world, lanes, n)
        for n in range(0, LANES, WIDTH):
            _slow_down(physics, lanes, n)
    for n in range(0, LANES, WIDTH):
        _score(lanes, n, tally, fields)
        _deflect(physics, state, lanes, n)


@inlined
def _three(lanes: FloatArray, at: int) -> tuple[Pack, Pack, Pack]:
    return load(lanes, at), load(lanes, at + LANES), load(lanes, at + 2 * LANES)


@inlined
def _add(lanes: FloatArray, at: int, values: Pack) -> None:
    store(lanes, at, load(lanes, at) + values)


@inlined
def _set_out(physics: Physics, world: World, lanes: FloatArray, n: int) -> None:
    left = load(lanes, RANGE + n)
    longest = maximum(_SHARE_OF_RANGE * left, _SHORTEST_MM) / load(lanes, POWER + n)
    length = load(lanes, SHARE + n) * minimum(longest, world.step_mm)
    if len(world.metal):
        x, y, z = _three(lanes, X + n)
        length = minimum(length, _near_metal(world, x, y, z, 1, world.step_mm))
    energy, stopped = losses_of(physics, left)
    store(lanes, _LENGTH + n, length)
    store(lanes, _ENERGY + n, energy)
    store(lanes, _STOPPED + n, stopped)
    store(lanes, SHARE + n, filled(1.0))
    store(lanes, _WET + n, filled(0.0))
    store(lanes, _SCATTERING + n, filled(0.0))


@inlined
def _advance(world: World, lanes: FloatArray, n: int) -> None:
    (x, y, z), (u, v, w) = _three(lanes, X + n), _three(lanes, U + n)
    spare = load(lanes, RANGE + n) - load(lanes, END + n)
    length = minimum(load(lanes, _LENGTH + n), (spare + 1e-3) / load(lanes, POWER + n))
    length = where(spare > 0, length, 0)
    half = 0.5 * length
    x, y, z = x + half * u, y + half * v, z + half * w
    store(lanes, _VOXEL + n, from_bits(indices_at(world.tally, x, y, z)))
    if len(world.metal):
        _add(
            lanes, _SCATTERING + n, length * world.power_scale * _near_metal(world, x, y, z, 0, 0.0)
        )
    x, y, z = x + half * u, y + half * v, z + half * w
    store(lanes, _CELL + n, from_bits(indices_at(world.matter, x, y, z)))
    ahead = unchecked_indices_at(world.matter, x + length * u, y + length * v, z + length * w)
    prefetch(world.levels, ahead >> 1)
    store(lanes, X + n, x)
    store(lanes, Y + n, y)
    store(lanes, Z + n, z)
    store(lanes, _LENGTH + n, length)


@inlined
def _read_matter(world: World, lanes: FloatArray, n: int) -> int:
    """Gives a bit for each lane that has crossed an edge."""
    before, power = load(lanes, POWER + n), powers_in(world, bits_of(load(lanes, _CELL + n)))
    store(lanes, POWER + n, power)
    store(lanes, _MEAN + n, 0.5 * (before + power))
    return set_lanes(absolute(power - before) > _EDGE)


@inlined
def _slow_down(physics: Physics, lanes: FloatArray, n: int) -> None:
    """Also finds what water would have taken from each proton along its step."""
    mean = load(lanes, _MEAN + n)
    wet = mean * load(lanes, _LENGTH + n)
    left = load(lanes, RANGE + n) - wet
    store(lanes, RANGE + n, left)
    _add(lanes, _WET + n, wet)
    _add(lanes, _SCATTERING + n, wet * tissue_scatterings(mean, _SOFT_TISSUE))
    voxel = bits_of(load(lanes, _VOXEL + n))
    store(lanes, _AT + n, from_bits(2 * maximum(voxel, 0)))
    to_water = where((voxel >= 0) & (wet > 0), load(lanes, WEIGHT + n) / mean, 0)
    energy, stopped = losses_of(physics, left)
    store(lanes, _MEV + n, to_water * (load(lanes, _ENERGY + n) - energy))
    store(lanes, _BY_LET + n, to_water * (load(lanes, _STOPPED + n) - stopped))
    store(lanes, _ENERGY + n, energy)
    store(lanes, _STOPPED + n, stopped)


@inlined
def _score(lanes: FloatArray, n: int, tally: FloatArray, fields: FloatArray) -> None:
    at, mev = bits_of(load(lanes, _AT + n)), load(lanes, _MEV + n)
    gain = load(lanes, GAIN + n)
    add_two(tally, at, gain * mev, gain * load(lanes, _BY_LET + n))
    if len(fields):
        first, second = gather_two(fields, at)
        _add(lanes, FIRST + n, mev * first)
        _add(lanes, SECOND + n, mev * second)


@inlined
def _deflect(physics: Physics, state: IntArray, lanes: FloatArray, n: int) -> None:
    left, end = load(lanes, RANGE + n), load(lanes, END + n)
    turning, straying = spread_rates_of(physics, left, load(lanes, BORN + n))
    a, b, c = normal_packs(physics.normals, state)
    strayed = maximum(left + c * sqrt(straying * load(lanes, _WET + n)), end + 1e-4)
    store(lanes, RANGE + n, where(left > end, strayed, left))
    u, v, w = _three(lanes, U + n)
    angle = sqrt(turning * load(lanes, _SCATTERING + n))
    u, v, w = turned_packs(u, v, w, angle * a, angle * b)
    store(lanes, U + n, u)
    store(lanes, V + n, v)
    store(lanes, W + n, w)


@inlined
def _near_metal(world: World, x: Pack, y: Pack, z: Pack, column: int, elsewhere: float) -> Pack:
    cell = indices_at(world.near_metal, x, y, z)
    return where(cell >= 0, gather(world.metal, 2 * maximum(cell, 0) + column), elsewhere)


@inlined
def _mean_power(world: World, lanes: FloatArray, n: int) -> float:
    """Along the step that one lane has just made."""
    back = (0.125 + 0.25 * real(lane_numbers() & 3)) * element(lanes, _LENGTH + n)
    x, y = element(lanes, X + n) - back * lanes[U + n], element(lanes, Y + n) - back * lanes[V + n]
    cells = indices_at(world.matter, x, y, element(lanes, Z + n) - back * lanes[W + n])
    return mean_of_four(powers_in(world, cells))
