"""Random numbers and random turns, for the transport kernel."""

import numpy as np

from tpsengine.arrays import FloatArray, IntArray, Vector
from tpsengine.dose.monte_carlo.physics import NORMALS
from tpsengine.packs.basics import Pack, filled, lane_numbers, load, real, sqrt, where
from tpsengine.parallel import inlined


def stream(*keys: int) -> IntArray:
    """The state of a generator of its own for each tuple of keys."""
    return np.random.SeedSequence([len(keys), *keys]).generate_state(1, np.uint64)


@inlined
def random_bits(state: IntArray) -> np.uint64:
    """SplitMix64 of Steele, Lea and Flood."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = state[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.uint64(z ^ (z >> np.uint64(31)))


@inlined
def uniform(state: IntArray) -> float:
    """Between 0 and 1, and neither."""
    return (float(np.int64(random_bits(state) >> np.uint64(12))) + 0.5) / 2.0**52


@inlined
def normal(normals: FloatArray, bits: np.uint64, part: int) -> float:
    """One of five from the same bits."""
    return np.float64(normals[(bits >> np.uint64(12 * part)) & np.uint64(NORMALS - 1)])


@inlined
def _random_pack(state: IntArray) -> Pack:
    """Fresh bits are spread over the lanes by the finaliser of Appleby's MurmurHash3."""
    bits = lane_numbers() * 0x9E3779B9 + random_bits(state)
    bits = (bits ^ (bits >> 16)) * 0x85EBCA6B
    bits = (bits ^ (bits >> 13)) * 0xC2B2AE35
    return bits ^ (bits >> 16)


@inlined
def uniform_pack(state: IntArray) -> Pack:
    return (real(_random_pack(state) >> 9) + 0.5) * 2.0**-23


@inlined
def normal_packs(normals: FloatArray, state: IntArray) -> tuple[Pack, Pack, Pack]:
    """Runs of the shuffled table, from random places."""
    bits, last = np.int64(random_bits(state)), NORMALS - 1
    return (
        load(normals, bits & last),
        load(normals, bits >> 16 & last),
        load(normals, bits >> 32 & last),
    )


@inlined
def turned_packs(u: Pack, v: Pack, w: Pack, a: Pack, b: Pack) -> tuple[Pack, Pack, Pack]:
    """As `turned`, for small angles."""
    sign = where(w >= 0, filled(1.0), -1.0)
    along = (sign * a * u + b * v) / (sign + w)
    x, y, z = u + a - along * u, v + sign * b - along * v, w - a * sign * u - b * v
    scale = 1 / sqrt(x * x + y * y + z * z)
    return x * scale, y * scale, z * scale


@inlined
def turned(u: float, v: float, w: float, a: float, b: float, ahead: float) -> Vector:
    """A unit vector with a and b added at right angles to it.

    The basis is that of Duff et al., "Building an orthonormal basis, revisited".
    """
    sign = 1.0 if w >= 0 else -1.0
    p = -1 / (sign + w)
    q = u * v * p
    x = ahead * u + a * (1 + sign * u * u * p) + b * q
    y = ahead * v + a * sign * q + b * (sign + v * v * p)
    z = ahead * w - a * sign * u - b * v
    scale = 1 / np.sqrt(x * x + y * y + z * z)
    return x * scale, y * scale, z * scale
