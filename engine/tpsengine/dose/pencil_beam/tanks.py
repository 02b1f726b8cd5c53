"""Dose as a linear function of the spot weights, and its transpose, with no stored matrix.

In fan coordinates with water-equivalent depth as the third axis, a beam's dose is that in a tank
of water. There each layer's spot is a sum of a few fixed Gaussians whose shares change with depth,
so the tank fills by three small dense matrix products, and each voxel reads its dose from it. The
whole halo is kept. What this leaves out is how a voxel's own air gap and lever differ from the
beam's usual ones at that depth; solvers correct for that with the final dose between rounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.biology.quantities import DOSE, Quantity
from tpsengine.dose.pencil_beam.deposit import REACH_MM
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.pencil_beam.mixture import Mixture
from tpsengine.dose.pencil_beam.profile import (
    Profile,
    area_scale,
    gaussians,
    halo_lever,
    profile_factors,
    split_variance,
    spot_profile,
)
from tpsengine.dose.pencil_beam.view import View, beam_frame
from tpsengine.dose.scenarios import NOMINAL, Scenario
from tpsengine.machines.ions.bragg import STEP_MM
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import pencil_at
from tpsengine.memory import require_memory
from tpsengine.parallel import each, kernel
from tpsengine.plans.candidates import Candidates

BASES = 5
_STRIP_ROWS = 24


@dataclass(frozen=True, eq=False)
class Tank:
    """One beam's dose in water, and where each voxel near the beam lies in it."""

    shape: tuple[int, ...]  # of `Candidates.used`
    spots: IntArray  # flat indices into that shape
    across: FloatArray  # (layers, BASES, x, nu)
    down: FloatArray  # (layers, BASES, nv, y)
    depth_doses: dict[Quantity, FloatArray]  # (layers * BASES, depths), Gy mm² for 1 MU
    voxels: IntArray  # positions in `Patient.voxels`, for each scenario in turn
    places: FloatArray  # (voxels, 6): u, v and two depths in nodes, then the depths' weights


def tank_bytes(engine: PencilBeam, candidates: Candidates, scenarios: int) -> float:
    """A generous estimate of the memory that optimising one beam takes."""
    frame = beam_frame(candidates.aim, engine.machine)
    thinning = 16
    lateral = frame.to_fan(engine.patient.centres_mm[::thinning])[:2].T
    low, high = candidates.corners_mm
    beside = np.maximum(low - lateral, lateral - high).max(axis=1)
    in_view, in_tank = (thinning * np.count_nonzero(beside < mm) for mm in (REACH_MM, 30))
    layers, rows, columns = candidates.used.shape
    nodes = (high - low + 60) / 2
    tables = 4 * BASES * layers * (12 * columns * nodes[0] + 3 * rows * nodes[1])
    return float(
        40 * in_view
        + 150 * scenarios * in_tank
        + tables
        + 40 * candidates.used.size
        + 200 * candidates.count
    )


def build_tank(
    engine: PencilBeam,
    candidates: Candidates,
    gy_scale: float,
    scenarios: Sequence[Scenario] = NOMINAL,
    quantities: Sequence[Quantity] = (DOSE,),
) -> Tank:
    """`gy_scale` turns one fraction's physical dose into the dose that objectives speak of."""
    aim, machine = candidates.aim, engine.machine
    pencils = [pencil_at(machine, float(energy)) for energy in candidates.energies_mev]
    profiles = [spot_profile(pencil, aim.shifter) for pencil in pencils]
    # Each layer's variance where it enters, and where it stops.
    entering = np.array([profile.air_mm2[0, 0] for profile in profiles])
    stopping = entering + [profile.scatter_mm2[-1] for profile in profiles]
    step = float(np.clip(0.6 * np.sqrt(stopping.min()), 1.0, 6.0))
    depths = _depth_nodes(profiles)

    widest = stopping.max() + engine.metal_variance_mm2(aim, candidates.corners_mm, profiles)
    low, high = candidates.corners_mm + 3 * np.sqrt(widest) * np.array([[-1], [1]])
    view = engine.view_within(aim, candidates.corners_mm, (low, high), scenarios)
    view = view.select(np.flatnonzero(view.depths_mm[0] < depths[-1]))
    scale = area_scale(view.fan_mm[2], machine.source_distances_mm)

    usual = usual_path(view, candidates, depths, scale)
    fits = [_fit_bases(Mixture.along(profile, depths, usual)) for profile in profiles]
    oblong = np.array([[profile.oblong_mm2[0]] for profile in profiles])
    in_x, in_y = split_variance(np.array([variances for variances, _ in fits]), oblong, step)
    nodes_u, nodes_v = (np.arange(a, b + 2 * step, step) for a, b in zip(low, high, strict=True))
    deep = np.interp(view.depths_mm, depths, np.arange(len(depths))).clip(0, len(depths) - 1.001)
    sideways = (view.fan_mm[:2] - low[:, None]) / step
    places = np.column_stack([*sideways, *deep, view.share * scale, (1 - view.share) * scale])
    doses = (gy_scale * np.concatenate([own for _, own in fits])).astype(np.float32)
    return Tank(
        shape=candidates.used.shape,
        spots=np.flatnonzero(candidates.used),
        across=gaussians(candidates.x_mm, nodes_u, in_x),
        down=gaussians(nodes_v, candidates.y_mm, in_y),
        depth_doses={one: doses * _factors(machine, candidates, depths, one) for one in quantities},
        voxels=view.voxels,
        places=places.astype(np.float32),
    )


def _factors(
    machine: Machine, candidates: Candidates, depths: FloatArray, quantity: Quantity
) -> FloatArray:
    """The quantity over the dose, for each layer's bases."""
    rows = []
    for energy in candidates.energies_mev:
        own = profile_factors(machine, float(energy), candidates.aim.shifter, ((quantity, 1),))
        rows.append(np.interp(depths, STEP_MM * np.arange(len(own)), own))
    return np.repeat(np.array(rows, np.float32), BASES, axis=0)


def _depth_nodes(profiles: Sequence[Profile]) -> FloatArray:
    """Close where a Bragg peak bends, and wide on the plateau."""
    end = max(profile.end_mm for profile in profiles)
    bend = np.zeros(round(end / STEP_MM) + 1)
    for profile in profiles:
        dose = profile.dose_gy_mm2 / max(profile.dose_gy_mm2.max(), 1e-30)
        lag = 4  # over about a mm, since measured curves are straight between their points
        second = (
            np.abs(dose[2 * lag :] - 2 * dose[lag:-lag] + dose[: -2 * lag]) / (lag * STEP_MM) ** 2
        )
        part = bend[lag : lag + len(second)]
        np.maximum(part, second, out=part)
    # Straight lines between nodes h apart are off by h² bend / 8. Allow 1.5 % of the peak.
    nodes_per_mm = np.clip(np.sqrt(bend / (8 * 0.015)), 1 / 5, 2)
    count = np.append(0, np.cumsum(nodes_per_mm[1:]) * STEP_MM)
    wanted = np.linspace(0, count[-1], int(count[-1]) + 2)
    return np.asarray(np.interp(wanted, count, STEP_MM * np.arange(len(bend))))


def usual_path(
    view: View, candidates: Candidates, depths: FloatArray, scale: FloatArray
) -> list[FloatArray]:
    """At each depth the mean z, lever, halo lever, scale and the rows of `View.metal`.

    They are mostly of the voxels behind the spots.
    """
    (u0, v0), (u1, v1) = candidates.corners_mm
    u, v, z = view.fan_mm
    weight = np.where((u >= u0) & (u <= u1) & (v >= v0) & (v <= v1), 1.0, 0.01)
    bins = (view.mean_depth_mm / 8).astype(np.int64)
    total = np.bincount(bins, weight)
    filled = np.flatnonzero(total)

    def mean(values: FloatArray) -> FloatArray:
        return np.asarray(np.bincount(bins, weight * values)[filled] / total[filled])

    centres, wide = mean(view.mean_depth_mm), halo_lever(view, candidates.aim.shifter)
    means = [mean(values) for values in (z, view.lever, wide, scale)]
    if len(view.metal):
        moment = mean(view.metal[0])
        means += [moment, mean(view.metal[0] * view.metal[1]) / np.maximum(moment, 1e-9)]
    return [np.interp(depths, centres, values) for values in means]


def _fit_bases(mixture: Mixture) -> tuple[FloatArray, FloatArray]:
    """The variances of a layer's fixed Gaussians, and each one's depth dose."""
    least, most = mixture.core_span_mm2
    most = max(most, 2 * least)
    bases = np.array([least, np.sqrt(least * most), most, 4 * most, max(16 * most, 1200)])
    return bases, mixture.shares(bases, 150) * mixture.dose_gy_mm2


@dataclass(frozen=True, eq=False)
class _Strip:
    """A band of one tank: a piece of work for one core."""

    beam: int
    down: FloatArray  # (layers, BASES * band, y)
    across: FloatArray
    back: FloatArray  # `across`, transposed
    depth_doses: Sequence[FloatArray]  # for each quantity
    rows: IntArray
    places: FloatArray

    def forward(self, metersets: FloatArray) -> FloatArray:
        layers, _, columns, nu = self.across.shape
        bands = (self.down @ metersets).reshape(layers, BASES, -1, columns)
        fluence = (bands @ self.across).reshape(layers * BASES, -1)
        doses = np.empty((len(self.depth_doses), len(self.rows)), np.float32)
        for depth_doses, dose in zip(self.depth_doses, doses, strict=True):
            tank = fluence.T @ depth_doses
            _read(tank.reshape(-1, nu, tank.shape[1]), self.places, dose)
        return doses

    def adjoint(self, slopes: FloatArray) -> FloatArray:
        layers, _, columns, nu = self.across.shape
        band, depths = self.down.shape[1] // BASES, self.depth_doses[0].shape[1]
        parts = []
        for depth_doses, own in zip(self.depth_doses, slopes, strict=True):
            tank = np.zeros((band, nu, depths), np.float32)
            _spread(tank, self.places, self.rows, own)
            parts.append(depth_doses @ tank.reshape(-1, depths).T)
        fluence = sum(parts[1:], parts[0]).reshape(layers, BASES, band, nu)
        bands = (fluence @ self.back).reshape(layers, -1, columns)
        return np.asarray(self.down.transpose(0, 2, 1) @ bands)


class Influence:
    """The dose of all beams' spots in chosen voxels, with rows for each quantity in turn."""

    def __init__(
        self,
        tanks: Sequence[Tank],
        rows: IntArray,
        voxel_count: int,
        quantities: Sequence[Quantity] = (DOSE,),
    ) -> None:
        self._tanks = tanks
        self._shape = len(quantities), len(rows)
        self._splits = np.cumsum([len(tank.spots) for tank in tanks])[:-1]
        row_of = np.full(voxel_count, -1, np.int32)
        row_of[rows] = np.arange(len(rows))
        strips = [s for n, tank in enumerate(tanks) for s in _strips(n, tank, row_of, quantities)]
        # The largest first, so that the cores finish together.
        self._strips = sorted(strips, key=lambda strip: -len(strip.rows))

    def forward(self, metersets: FloatArray) -> FloatArray:
        """The dose in each row."""
        lattices = [np.zeros(tank.shape, np.float32) for tank in self._tanks]
        for lattice, tank, part in zip(
            lattices, self._tanks, np.split(metersets, self._splits), strict=True
        ):
            lattice.ravel()[tank.spots] = part
        doses = np.zeros(self._shape, np.float32)
        parts = each(lambda strip: strip.forward(lattices[strip.beam]), self._strips)
        for strip, part in zip(self._strips, parts, strict=True):
            for dose, own in zip(doses, part, strict=True):
                _add_at(dose, strip.rows, own)
        return doses.ravel()

    def adjoint(self, slopes: FloatArray) -> FloatArray:
        """A cost's slope against each spot's weight, from its slope against each row's dose."""
        slopes = slopes.astype(np.float32, copy=False).reshape(self._shape)
        lattices = [np.zeros(tank.shape, np.float32) for tank in self._tanks]
        parts = each(lambda strip: strip.adjoint(slopes), self._strips)
        for strip, part in zip(self._strips, parts, strict=True):
            lattices[strip.beam] += part
        chosen = [a.ravel()[tank.spots] for a, tank in zip(lattices, self._tanks, strict=True)]
        return np.concatenate(chosen, dtype=np.float64)


class Tanks:
    """Several beams, in one or more scenarios that share the filling of each tank."""

    def __init__(
        self,
        engine: PencilBeam,
        beams: Sequence[Candidates],
        gy_scale: float,
        scenarios: Sequence[Scenario],
        quantities: Sequence[Quantity] = (DOSE,),
    ) -> None:
        count, self._scenarios = len(engine.patient.voxels), len(scenarios)
        require_memory(
            sum(tank_bytes(engine, c, len(scenarios)) for c in beams) + 40 * count * len(scenarios),
            f"Optimising {sum(c.count for c in beams):,} spots on a grid of "
            f"{engine.patient.grid.spacing_mm[0]:g} mm",
            "Raise grid_mm or the spot spacings, or use fewer beams.",
        )
        self._tanks = [build_tank(engine, beam, gy_scale, scenarios, quantities) for beam in beams]
        self.reached = np.zeros(count, bool)
        for tank in self._tanks:
            self.reached[tank.voxels % count] = True

    def on_rows(
        self, rows: IntArray, beams: slice = slice(None), quantities: Sequence[Quantity] = (DOSE,)
    ) -> Influence:
        """Its dose has these rows for each scenario in turn."""
        firsts = len(self.reached) * np.arange(self._scenarios)
        return Influence(
            self._tanks[beams],
            np.add.outer(firsts, rows).ravel(),
            self._scenarios * len(self.reached),
            quantities,
        )


def _strips(
    beam: int, tank: Tank, row_of: IntArray, quantities: Sequence[Quantity]
) -> list[_Strip]:
    rows = row_of[tank.voxels]
    places, rows = tank.places[rows >= 0], rows[rows >= 0]
    if not len(rows):
        return []
    cell_u, cell_v = places[:, 0].astype(np.int64), places[:, 1].astype(np.int64)
    order = np.argsort(cell_v * tank.across.shape[3] + cell_u, kind="stable")
    places, rows, cell_u, cell_v = places[order], rows[order], cell_u[order], cell_v[order]
    first, stop = cell_v[0], cell_v[-1] + 1
    edges = np.linspace(first, stop, -((first - stop) // _STRIP_ROWS) + 1).astype(int)
    strips = []
    for low, high in zip(edges, edges[1:], strict=False):
        part = slice(*np.searchsorted(cell_v, [low, high]))
        if part.start == part.stop:
            continue
        left, right = cell_u[part].min(), cell_u[part].max() + 2
        across = np.ascontiguousarray(tank.across[..., left:right])
        down = tank.down[:, :, low : high + 1]
        strips.append(
            _Strip(
                beam=beam,
                down=np.ascontiguousarray(down).reshape(len(down), -1, down.shape[3]),
                across=across,
                back=np.ascontiguousarray(across.transpose(0, 1, 3, 2)),
                depth_doses=[tank.depth_doses[one] for one in quantities],
                rows=rows[part],
                places=places[part] - np.array([left, low, 0, 0, 0, 0], np.float32),
            )
        )
    return strips


@kernel
def _read(tank: FloatArray, places: FloatArray, dose: FloatArray) -> None:
    one = np.float32(1)
    for n in range(len(places)):
        i, j = np.uint32(places[n, 0]), np.uint32(places[n, 1])
        fu, fv = places[n, 0] - np.float32(i), places[n, 1] - np.float32(j)
        total = np.float32(0)
        for depth in range(2):
            k = np.uint32(places[n, 2 + depth])
            fw = places[n, 2 + depth] - np.float32(k)
            value = np.float32(0)
            for corner in range(4):
                a, b = np.uint32(corner & 1), np.uint32(corner >> 1)
                weight = (fu if a else one - fu) * (fv if b else one - fv)
                shallow, deep = tank[j + b, i + a, k], tank[j + b, i + a, k + np.uint32(1)]
                value += weight * (shallow + fw * (deep - shallow))
            total += places[n, 4 + depth] * value
        dose[n] = total


@kernel
def _spread(tank: FloatArray, places: FloatArray, rows: IntArray, slopes: FloatArray) -> None:
    """The transpose of `_read`."""
    one = np.float32(1)
    for n in range(len(places)):
        slope = slopes[rows[n]]
        if slope == 0:
            continue
        i, j = np.uint32(places[n, 0]), np.uint32(places[n, 1])
        fu, fv = places[n, 0] - np.float32(i), places[n, 1] - np.float32(j)
        for depth in range(2):
            k = np.uint32(places[n, 2 + depth])
            fw = places[n, 2 + depth] - np.float32(k)
            value = slope * places[n, 4 + depth]
            for corner in range(4):
                a, b = np.uint32(corner & 1), np.uint32(corner >> 1)
                part = value * (fu if a else one - fu) * (fv if b else one - fv)
                tank[j + b, i + a, k] += part * (one - fw)
                tank[j + b, i + a, k + np.uint32(1)] += part * fw


@kernel
def _add_at(total: FloatArray, indices: IntArray, values: FloatArray) -> None:
    for n in range(len(indices)):
        total[indices[n]] += values[n]
