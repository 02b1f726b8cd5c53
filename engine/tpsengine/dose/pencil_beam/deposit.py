"""The dose of one layer of spots in the voxels of a view.

A layer's spots are summed into fluence maps first, one for each rung of a ladder of widths. Each
voxel then reads its own widths from the ladder, so the cost hardly grows with the spot count.
"""

from typing import NamedTuple

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.dose.pencil_beam.profile import Profile, area_scale, gaussians, split_variance
from tpsengine.dose.pencil_beam.view import View, Window
from tpsengine.machines.ions.bragg import STEP_MM
from tpsengine.packs.basics import (
    Pack,
    filled,
    gather,
    gather_two,
    load,
    maximum,
    minimum,
    real,
    set_lanes,
    store,
    where,
    whole,
)
from tpsengine.packs.functions import bilinear, log, padded
from tpsengine.packs.lowering import WIDTH
from tpsengine.parallel import inlined, uncounted
from tpsengine.plans.ions import Layer

REACH_MM = 100.0  # dose further than this beside a layer's outermost spots is left out
_REACH_SIGMAS = 4.5  # and so is each Gaussian beyond this
_RUNG_RATIO = 1.15  # in sigma; mixing two rungs is then within 1 % on a lone spot's axis
_RUNGS_PER_LOG = 0.5 / float(np.log(_RUNG_RATIO))  # of the variance
_WIDEST_MM = 90.0
_U, _V, _Z, _NEAR, _FAR, _SHARE, _LEVER, _WIDE_LEVER, _SCALE, _METAL, _METAL_DEPTH = range(11)


class Spread(NamedTuple):
    """A layer, as the kernel reads it."""

    curves: FloatArray  # (quantities, depths): the depth dose, and then any others
    parts: FloatArray  # (depths, core and halos, 2): the weight, and the variance in water
    turning: FloatArray  # (depths,)
    air: FloatArray  # (Gaussians, 4): the weight, and the variance as a + b z + c z²
    widths: FloatArray  # (Gaussians, 3): the variance of its first rung, that rung, and their count
    bounds: FloatArray  # the spots' least u and v, and their greatest
    maps: FloatArray  # (rungs, nv, nu), MU/mm² in the isocentre plane
    lattice: FloatArray  # u and v of the maps' first node, and their step


def voxel_table(view: View, wide_lever: FloatArray, sources_mm: tuple[float, float]) -> FloatArray:
    """A row for each thing that the kernel reads of a voxel. Depths are in steps."""
    scale, depths = area_scale(view.fan_mm[2], sources_mm), view.depths_mm / STEP_MM
    rows = *view.fan_mm, *depths, view.share, view.lever, wide_lever, scale, *view.metal
    return padded(rows, 1.0)


def spread_of(
    layer: Layer, profile: Profile, others: FloatArray, narrowest_mm: FloatArray, extent: Window
) -> Spread:
    """`others` are further curves against depth, and `extent` holds the voxels."""
    bounds = np.array([layer.positions_mm.min(axis=0), layer.positions_mm.max(axis=0)], np.float64)
    counts = np.maximum(
        2, (np.log(_WIDEST_MM / narrowest_mm) / np.log(_RUNG_RATIO)).astype(int) + 2
    )
    window = np.clip(bounds + np.array([[-REACH_MM], [REACH_MM]]), *extent)
    ladders = [s * _RUNG_RATIO ** np.arange(n) for s, n in zip(narrowest_mm, counts, strict=True)]
    maps, lattice = _maps(layer, ladders, profile.oblong_mm2, window)
    parts = np.stack([profile.weights, profile.halo_mm2], axis=-1)
    parts[:, 0, 1] = profile.scatter_mm2
    tables = (
        np.vstack([profile.dose_gy_mm2, others]),
        parts,
        profile.turning_per_mm,
        np.column_stack([profile.air_weights, profile.air_mm2]),
        np.column_stack([narrowest_mm**2, np.cumsum(counts) - counts, counts]),
        bounds.ravel(),
        maps,
        lattice,
    )
    return Spread(*(np.ascontiguousarray(one, np.float32) for one in tables))


def _maps(
    layer: Layer, ladders_mm: list[FloatArray], oblong_mm2: FloatArray, window: FloatArray
) -> tuple[FloatArray, FloatArray]:
    step = float(np.clip(np.floor(4 * min(one[0] for one in ladders_mm) / 2.5) / 4, 0.75, 3.0))
    corner = step * (np.floor(window[0] / step) - 1)
    u, v = (np.arange(a, b + 3 * step, step) for a, b in zip(corner, window[1], strict=True))
    # Spots lie in rows and columns, so there are few distinct Gaussians to evaluate.
    xs, column = np.unique(layer.positions_mm[:, 0], return_inverse=True)
    ys, row = np.unique(layer.positions_mm[:, 1], return_inverse=True)
    metersets = np.zeros((len(ys), len(xs)), np.float32)
    np.add.at(metersets, (row, column), layer.metersets)
    oblong = np.repeat(oblong_mm2, [len(one) for one in ladders_mm])
    in_x, in_y = split_variance(np.concatenate(ladders_mm) ** 2, oblong, step)
    maps = gaussians(ys, v, in_y).transpose(0, 2, 1) @ (metersets @ gaussians(xs, u, in_x))
    return maps, np.append(corner, step)


@uncounted
def deposit(first: int, stop: int, voxels: FloatArray, layer: Spread, dose: FloatArray) -> None:
    """Add to a run of whole packs of a `voxel_table`. `dose` has a row for each of the curves."""
    count, end, bounds = voxels.shape[1], layer.curves.shape[1] - 1, layer.bounds
    for n in range(first, stop, WIDTH):
        u, v = load(voxels, _U * count + n), load(voxels, _V * count + n)
        beside_u = maximum(maximum(bounds[0] - u, u - bounds[2]), 0)
        beside_v = maximum(maximum(bounds[1] - v, v - bounds[3]), 0)
        near = load(voxels, _NEAR * count + n)
        reached = (near < end) & (maximum(beside_u, beside_v) <= REACH_MM)
        if not set_lanes(reached):
            continue
        near = minimum(near, end - 1e-3)
        far = minimum(load(voxels, _FAR * count + n), end - 1e-3)
        share = load(voxels, _SHARE * count + n)
        from_near = share * _between(layer.curves, 0, near)
        from_far = (1 - share) * _between(layer.curves, 0, far)
        integral = from_near + from_far
        depth = (from_near * near + from_far * far) / maximum(integral, 1e-30)
        least = (beside_u * beside_u + beside_v * beside_v) * (1 / _REACH_SIGMAS**2)
        fluence = _fluence(voxels, n, layer, whole(minimum(maximum(depth + 0.5, 0), end)), least)
        fluence = where(reached & (integral > 0), fluence, 0)
        store(dose, n, load(dose, n) + integral * fluence)
        for q in range(1, len(layer.curves)):
            at_near, at_far = _between(layer.curves, q, near), _between(layer.curves, q, far)
            added = (at_far + share * (at_near - at_far)) * fluence
            store(dose, q * count + n, load(dose, q * count + n) + added)


@inlined
def _between(curves: FloatArray, row: int, place: Pack) -> Pack:
    node = whole(place)
    before, after = gather_two(curves, node + row * curves.shape[1])
    return before + (place - real(node)) * (after - before)


@inlined
def _fluence(voxels: FloatArray, n: int, layer: Spread, depth: Pack, least: Pack) -> Pack:
    """In MU/mm² at each voxel, of the Gaussians whose variance is at least `least`."""
    count, parts, air = voxels.shape[1], layer.parts.shape[1], layer.air
    u, v = load(voxels, _U * count + n), load(voxels, _V * count + n)
    z, scale = load(voxels, _Z * count + n), load(voxels, _SCALE * count + n)
    weight, scatter = gather_two(layer.parts, 2 * parts * depth)
    scattered = wider = load(voxels, _LEVER * count + n) * scatter
    if len(voxels) > _METAL:
        at = minimum(load(voxels, _METAL_DEPTH * count + n) * (1 / STEP_MM), len(layer.turning) - 1)
        scattered += load(voxels, _METAL * count + n) * gather(layer.turning, whole(maximum(at, 0)))
        wider = scattered
    total = filled(0.0)
    for part in range(parts):
        if part:
            weight, halo = gather_two(layer.parts, 2 * (parts * depth + part))
            wider = scattered + load(voxels, _WIDE_LEVER * count + n) * halo
        for g in range(len(air)):
            variance = maximum(air[g, 1] + z * (air[g, 2] + z * air[g, 3]) + wider, 0) * scale
            counts = variance >= least
            if set_lanes(counts):
                held = minimum(maximum(variance, layer.widths[g, 0]), _WIDEST_MM**2)
                own = _read(layer, g, u, v, held)
                # One that is far wider than any field only thins out.
                thinned = _WIDEST_MM**2 / maximum(variance, _WIDEST_MM**2)
                total += where(counts, air[g, 0] * weight * thinned * own, 0)
    return total * scale


@inlined
def _read(layer: Spread, g: int, u: Pack, v: Pack, variance: Pack) -> Pack:
    (_, nv, nu), widths, per_mm = layer.maps.shape, layer.widths, 1 / layer.lattice[2]
    x = minimum(maximum((u - layer.lattice[0]) * per_mm, 0), nu - 1.001)
    y = minimum(maximum((v - layer.lattice[1]) * per_mm, 0), nv - 1.001)
    rung = minimum(_RUNGS_PER_LOG * log(variance * (1 / widths[g, 0])), widths[g, 2] - 1.001)
    i, j, r = whole(x), whole(y), whole(rung)
    at, fx, fy = ((r + int(widths[g, 1])) * nv + j) * nu + i, x - real(i), y - real(j)
    narrow, wide = (
        bilinear(layer.maps, at, nu, fx, fy),
        bilinear(layer.maps, at + nv * nu, nu, fx, fy),
    )
    return narrow + (rung - real(r)) * (wide - narrow)
