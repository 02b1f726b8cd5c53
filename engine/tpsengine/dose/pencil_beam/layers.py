"""The dose of any choice among many single layers, and its transpose, with no stored matrix.

A layer's spots are summed into two fluence maps: a narrow one for where it enters and a wide one
for where it stops. Each voxel reads both, and weighs them by its depth. The cost is then a few
operations for each voxel and layer, however many spots there are. Most of the halo is left out,
which solvers correct for with the final dose.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.biology.quantities import PHYSICAL, Weighting
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.pencil_beam.mixture import Mixture
from tpsengine.dose.pencil_beam.profile import (
    area_scale,
    gaussians,
    profile_factors,
    split_variance,
    spot_profile,
)
from tpsengine.dose.pencil_beam.tanks import usual_path
from tpsengine.dose.scenarios import NOMINAL, Scenario
from tpsengine.machines.ions.bragg import STEP_MM
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import pencil_at
from tpsengine.parallel import each, kernel
from tpsengine.plans.candidates import Candidates

_FIT_STEP_MM = 4.0
_MOST_PIECES, _LAYERS_A_PIECE = 16, 12


class Tables(NamedTuple):
    """Layers are numbered by beam, and within it by falling energy. Spots follow their layers."""

    # For each beam's voxels in turn, from the shallowest:
    rows: IntArray
    places: IntArray  # (n, 4): the node in v and in u, and two depths in steps
    weights: FloatArray  # (n, 4): the next nodes' shares in v and in u, and those of the depths
    # For each layer:
    spans: IntArray  # (layers, 6): its first and last voxel, first and last spot, and nodes in v, u
    depth_doses: FloatArray  # (layers, depths, 2), Gy mm² for 1 MU
    across: FloatArray  # (layers, 2, lattice columns, nodes in u)
    down: FloatArray  # (layers, 2, lattice rows, nodes in v)
    # For each spot:
    lattice: IntArray  # (spots, 2): its row and column


def layer_tables(
    engine: PencilBeam,
    beams: Sequence[Candidates],
    gy_scale: float,
    scenarios: Sequence[Scenario] = NOMINAL,
    weighting: Weighting = PHYSICAL,
) -> Tables:
    """The rows are the engine's voxels in each scenario. `gy_scale` is as for `build_tank`."""
    parts = each(lambda beam: _beam_tables(engine, beam, gy_scale, scenarios), beams)
    voxels = spots = 0
    for part in parts:
        part.spans[:, :4] += voxels, voxels, spots, spots
        voxels, spots = voxels + len(part.rows), spots + len(part.lattice)

    def joined(arrays: Sequence[FloatArray]) -> FloatArray:
        shape = np.max([one.shape for one in arrays], axis=0)
        pads = ([(0, 0), *((0, n) for n in (shape - one.shape)[1:])] for one in arrays)
        return np.concatenate([np.pad(one, pad) for one, pad in zip(arrays, pads, strict=True)])

    tables = Tables._make(map(joined, zip(*parts, strict=True)))
    if weighting != PHYSICAL:
        tables.depth_doses[:] *= layer_factors(tables, engine.machine, beams, weighting)
    return tables


def _beam_tables(
    engine: PencilBeam, beam: Candidates, gy_scale: float, scenarios: Sequence[Scenario]
) -> Tables:
    machine = engine.machine
    profiles = [
        spot_profile(pencil_at(machine, float(e)), beam.aim.shifter) for e in beam.energies_mev
    ]
    in_water = max(one.air_mm2[0, 0] + one.scatter_mm2[-1] for one in profiles)
    widest = np.sqrt(in_water + engine.metal_variance_mm2(beam.aim, beam.corners_mm, profiles))
    low, high = beam.corners_mm + 3 * widest * np.array([[-1], [1]])
    view = engine.view_within(beam.aim, beam.corners_mm, (low, high), scenarios)
    view = view.select(np.argsort(view.depths_mm[0], kind="stable"))
    count = max(len(profile.dose_gy_mm2) for profile in profiles)
    scale = area_scale(view.fan_mm[2], machine.source_distances_mm)

    fine, coarse = STEP_MM * np.arange(count), np.arange(0, STEP_MM * count + 5, _FIT_STEP_MM)
    path = usual_path(view, beam, coarse, scale)
    radius = max(float(np.ptp(beam.corners_mm, axis=0).mean()) / 3, 2 * widest)
    bases, doses = np.empty((len(profiles), 2)), np.zeros((len(profiles), count, 2), np.float32)
    for n, profile in enumerate(profiles):
        mixture = Mixture.along(profile, coarse, path)
        least, most = mixture.core_span_mm2
        bases[n] = 0.8 * least + 0.2 * most, max(1.25 * most, 2 * least)
        dose = gy_scale * profile.dose_gy_mm2
        for base, shares in enumerate(mixture.shares(bases[n], radius)):
            doses[n, : len(dose), base] = dose * np.interp(fine[: len(dose)], coarse, shares)

    step = float(np.clip(0.6 * np.sqrt(bases.min()), 1.0, 6.0))
    in_x, in_y = split_variance(bases, np.array([[p.oblong_mm2[0]] for p in profiles]), step)
    nodes_u, nodes_v = (np.arange(a, b + 2 * step, step) for a, b in zip(low, high, strict=True))
    shares, nodes = np.modf((view.fan_mm[1::-1] - low[::-1, None]) / step)
    depths = np.minimum(np.rint(view.depths_mm / STEP_MM), count - 1)
    spots = np.append(0, np.cumsum(beam.used.sum(axis=(1, 2))))
    spans = np.zeros((len(profiles), 6), np.int64)
    spans[:, 1] = np.searchsorted(view.depths_mm[0], [profile.end_mm for profile in profiles])
    spans[:, 2], spans[:, 3], spans[:, 4:] = spots[:-1], spots[1:], (len(nodes_v), len(nodes_u))
    return Tables(
        rows=view.voxels.astype(np.uint32),
        places=np.column_stack([*nodes, *depths]).astype(np.uint16),
        weights=np.column_stack([*shares, view.share * scale, (1 - view.share) * scale]).astype(
            np.float32
        ),
        spans=spans,
        depth_doses=doses,
        across=gaussians(beam.x_mm, nodes_u, in_x),
        down=gaussians(beam.y_mm, nodes_v, in_y),
        lattice=np.ascontiguousarray(np.argwhere(beam.used)[:, 1:], np.uint16),
    )


def layer_factors(
    tables: Tables, machine: Machine, beams: Sequence[Candidates], weighting: Weighting
) -> FloatArray:
    """What turns the `depth_doses` of these beams from physical dose into a sum of quantities."""
    factors = np.ones((*tables.depth_doses.shape[:2], 1), np.float32)
    layers = [(float(mev), beam.aim.shifter) for beam in beams for mev in beam.energies_mev]
    for row, layer in zip(factors, layers, strict=True):
        own = profile_factors(machine, *layer, weighting)
        row[: len(own), 0] = own
    return factors


def on_rows(tables: Tables, rows: IntArray, row_count: int) -> Tables:
    """For only some of the rows, which are numbered anew."""
    row_of = np.full(row_count, -1)
    row_of[rows] = np.arange(len(rows))
    kept, spans = row_of[tables.rows] >= 0, tables.spans.copy()
    spans[:, :2] = np.append(0, np.cumsum(kept))[spans[:, :2]]
    return tables._replace(
        rows=row_of[tables.rows[kept]].astype(np.uint32),
        places=tables.places[kept],
        weights=tables.weights[kept],
        spans=spans,
    )


def of_layers(tables: Tables, layers: IntArray) -> Tables:
    """For only some of the layers, whose spots are numbered anew."""
    spans = tables.spans[layers]
    ends = np.cumsum(spans[:, 3] - spans[:, 2])
    spans[:, 2], spans[:, 3] = np.append(0, ends[:-1]), ends
    return tables._replace(
        spans=spans,
        depth_doses=tables.depth_doses[layers],
        across=tables.across[layers],
        down=tables.down[layers],
        lattice=tables.lattice[spots_of(tables, layers)],
    )


def squared(tables: Tables) -> Tables:
    """About those of the square of each spot's dose."""
    doses = np.abs(tables.depth_doses * tables.depth_doses.sum(axis=2, keepdims=True))
    # Cut well above float32's denormal numbers, on which processors crawl.
    across, down = (np.where(g > 1e-6, g, 0) ** 2 for g in (tables.across, tables.down))
    return tables._replace(depth_doses=doses, across=across, down=down)


def forward(tables: Tables, layers: IntArray, metersets: FloatArray, row_count: int) -> FloatArray:
    """The dose of some layers, from the weights of all spots."""

    def piece(own: IntArray) -> FloatArray:
        dose = np.zeros(row_count, np.float32)
        _forward(tables, own, metersets, dose)
        return dose

    return np.asarray(np.sum(each(piece, _pieces(layers)), axis=0))


def adjoint(tables: Tables, layers: IntArray, slopes: FloatArray) -> FloatArray:
    """The slope against the weights of some layers' spots, and 0 for all other spots."""
    found, slopes = np.zeros(len(tables.lattice)), slopes.astype(np.float32)
    each(lambda own: _adjoint(tables, own, slopes, found), _pieces(layers))
    return found


class Layers:
    """A dose operator on the spots of some layers, in their order."""

    def __init__(self, tables: Tables, layers: IntArray, row_count: int) -> None:
        self._tables, self._layers, self._row_count = tables, layers, row_count
        self.spots = spots_of(tables, layers)
        self._metersets = np.zeros(len(tables.lattice))

    def forward(self, metersets: FloatArray) -> FloatArray:
        self._metersets[self.spots] = metersets
        return forward(self._tables, self._layers, self._metersets, self._row_count)

    def adjoint(self, slopes: FloatArray) -> FloatArray:
        return adjoint(self._tables, self._layers, slopes)[self.spots]

    def among_all(self, metersets: FloatArray) -> FloatArray:
        """With 0 for the spots of every other layer."""
        every = np.zeros(len(self._metersets))
        every[self.spots] = metersets
        return every


def spots_of(tables: Tables, layers: IntArray) -> IntArray:
    return np.concatenate([np.arange(0), *(np.arange(*span) for span in tables.spans[layers, 2:4])])


def _pieces(layers: IntArray) -> list[IntArray]:
    count = 2 * min(len(layers) // (2 * _LAYERS_A_PIECE) + 1, _MOST_PIECES // 2)
    return np.array_split(layers.astype(np.int64), count)


def columns(tables: Tables, layers: IntArray, spots: IntArray, row_count: int) -> FloatArray:
    """(spots, rows): the dose of 1 MU in each spot, whose layer is given beside it."""
    found, unit = np.zeros((len(spots), row_count), np.float32), np.zeros(len(tables.lattice))
    for layer, spot, dose in zip(layers, spots, found, strict=True):
        unit[spot] = 1
        _forward(tables, np.array([layer], np.int64), unit, dose)
        unit[spot] = 0
    return found


@kernel
def new_maps(tables: Tables) -> tuple[FloatArray, FloatArray]:
    """Room for a layer's fluence: spread along u only, and along both axes."""
    nu, nv = tables.across.shape[3], tables.down.shape[3]
    return np.zeros((2, tables.down.shape[2], nu), np.float32), np.zeros((2, nv, nu), np.float32)


@kernel
def _forward(tables: Tables, layers: IntArray, metersets: FloatArray, dose: FloatArray) -> None:
    lines, maps = new_maps(tables)
    for layer in layers:
        add_layer(tables, layer, metersets, lines, maps, dose)


@kernel
def add_layer(
    tables: Tables,
    layer: int,
    metersets: FloatArray,
    lines: FloatArray,
    maps: FloatArray,
    dose: FloatArray,
) -> None:
    first, stop, first_spot, stop_spot, nv, nu = tables.spans[layer]
    across, down, doses = tables.across[layer], tables.down[layer], tables.depth_doses[layer]
    lines[:], maps[:] = 0, 0
    low, high = lines.shape[1], -1
    for s in range(first_spot, stop_spot):
        if metersets[s] != 0:
            row, column, mu = tables.lattice[s, 0], tables.lattice[s, 1], np.float32(metersets[s])
            low, high = min(low, int(row)), max(high, int(row))
            for b in range(2):
                for i in range(nu):
                    lines[b, row, i] += mu * across[b, column, i]
    if high < 0:
        return
    for b in range(2):
        for row in range(low, high + 1):
            for j in range(nv):
                share = down[b, row, j]
                if share > 1e-6:
                    for i in range(nu):
                        maps[b, j, i] += share * lines[b, row, i]
    rows, places, weights = (
        tables.rows[first:stop],
        tables.places[first:stop],
        tables.weights[first:stop],
    )
    one = np.uint16(1)
    for n in range(len(rows)):
        j, i, near, far = places[n, 0], places[n, 1], places[n, 2], places[n, 3]
        total = np.float32(0)
        for b in range(2):
            upper = maps[b, j, i] + weights[n, 1] * (maps[b, j, i + one] - maps[b, j, i])
            lower = maps[b, j + one, i]
            lower += weights[n, 1] * (maps[b, j + one, i + one] - lower)
            at_depth = weights[n, 2] * doses[near, b] + weights[n, 3] * doses[far, b]
            total += at_depth * (upper + weights[n, 0] * (lower - upper))
        dose[rows[n]] += total


@kernel
def _adjoint(tables: Tables, layers: IntArray, slopes: FloatArray, found: FloatArray) -> None:
    lines, maps = new_maps(tables)
    one = np.uint16(1)
    for layer in layers:
        first, stop, first_spot, stop_spot, nv, nu = tables.spans[layer]
        across, down, doses = tables.across[layer], tables.down[layer], tables.depth_doses[layer]
        rows, places, weights = (
            tables.rows[first:stop],
            tables.places[first:stop],
            tables.weights[first:stop],
        )
        lines[:], maps[:] = 0, 0
        for n in range(len(rows)):
            slope = slopes[rows[n]]
            if slope == 0:
                continue
            j, i, near, far = places[n, 0], places[n, 1], places[n, 2], places[n, 3]
            for b in range(2):
                value = slope * (weights[n, 2] * doses[near, b] + weights[n, 3] * doses[far, b])
                lower = value * weights[n, 0]
                upper = value - lower
                maps[b, j, i] += upper - upper * weights[n, 1]
                maps[b, j, i + one] += upper * weights[n, 1]
                maps[b, j + one, i] += lower - lower * weights[n, 1]
                maps[b, j + one, i + one] += lower * weights[n, 1]
        for b in range(2):
            for row in range(tables.lattice[first_spot, 0], tables.lattice[stop_spot - 1, 0] + 1):
                for j in range(nv):
                    share = down[b, row, j]
                    if share > 1e-6:
                        for i in range(nu):
                            lines[b, row, i] += share * maps[b, j, i]
        for s in range(first_spot, stop_spot):
            row, column, total = tables.lattice[s, 0], tables.lattice[s, 1], np.float32(0)
            for b in range(2):
                for i in range(nu):
                    total += lines[b, row, i] * across[b, column, i]
            found[s] = total
