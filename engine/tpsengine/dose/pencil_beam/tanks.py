"""Dose as a linear function of the spot weights, and its transpose, with no stored matrix.

In fan coordinates with water-equivalent depth as the third axis, a beam's dose is that in a tank
of water. There each layer's spot is a sum of a few fixed Gaussians whose shares change with depth,
so the tank fills by three small matrix products, and each voxel reads its dose from it. The
whole halo is kept. What this leaves out is how a voxel's own air gap and lever differ from the
beam's usual ones at that depth; solvers correct for that with the final dose between rounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.biology.quantities import DOSE, Quantity
from tpsengine.dose.pencil_beam import strips
from tpsengine.dose.pencil_beam.deposit import REACH_MM
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.pencil_beam.mixture import Mixture
from tpsengine.dose.pencil_beam.modes import BASES, in_modes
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
from tpsengine.parallel import each
from tpsengine.plans.candidates import Candidates


@dataclass(frozen=True, eq=False)
class Tank:
    """One beam's dose in water, and where each voxel near the beam lies in it."""

    factors: strips.Factors
    quantities: tuple[Quantity, ...]  # of its depth doses
    spots: IntArray  # flat indices into the factors' lattice
    voxels: IntArray  # positions in `Patient.voxels`, for each scenario in turn
    places: FloatArray  # (6, voxels): u, v and two depths in nodes, then the depths' weights

    def factors_for(self, quantities: Sequence[Quantity]) -> strips.Factors:
        chosen = [self.quantities.index(one) for one in quantities]
        own = self.factors
        return own._replace(mixing=own.mixing[chosen], depth_doses=own.depth_doses[chosen])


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
    tables = 4 * BASES * layers * (3 * (columns + 16) * nodes[0] + 2 * rows * nodes[1])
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
    variances = np.array([own for own, _ in fits])
    in_x, in_y = split_variance(variances, oblong, step)
    nodes_u, nodes_v = (np.arange(a, b + 2 * step, step) for a, b in zip(low, high, strict=True))
    deep = np.interp(view.depths_mm, depths, np.arange(len(depths))).clip(0, len(depths) - 1.001)
    sideways = (view.fan_mm[:2] - low[:, None]) / step
    places = np.array([*sideways, *deep, view.share * scale, (1 - view.share) * scale], np.float32)
    doses = (gy_scale * np.concatenate([own for _, own in fits])).astype(np.float32)
    amounts = np.array([doses * _factors(machine, candidates, depths, one) for one in quantities])
    factors = strips.factors_of(
        candidates.used,
        gaussians(nodes_v, candidates.y_mm, in_y.ravel()),
        gaussians(candidates.x_mm, nodes_u, in_x.ravel()),
        *in_modes(amounts, variances),
    )
    return Tank(
        factors=factors,
        quantities=tuple(quantities),
        spots=np.ravel_multi_index(np.nonzero(candidates.used), strips.lattice_shape(factors)),
        voxels=view.voxels,
        places=places,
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


class Influence:
    """The dose of all beams' spots in chosen voxels, with rows for each quantity in turn."""

    def __init__(
        self,
        tanks: Sequence[Tank],
        rows: IntArray,
        voxel_count: int,
        quantities: Sequence[Quantity] = (DOSE,),
    ) -> None:
        self._spots, self._shape = [tank.spots for tank in tanks], (len(quantities), len(rows))
        self._splits = np.cumsum([len(tank.spots) for tank in tanks])[:-1]
        self._factors = [tank.factors_for(quantities) for tank in tanks]
        row_of = np.full(voxel_count, -1, np.int32)
        row_of[rows] = np.arange(len(rows))

        def cut(tank: Tank) -> list[strips.Strip]:
            kept = np.flatnonzero((own := row_of[tank.voxels]) >= 0)
            return strips.strips_of(tank.places.take(kept, axis=1), own[kept])

        found = [(beam, strip) for beam, own in enumerate(each(cut, tanks)) for strip in own]
        # The largest first, so that the cores finish together.
        self._strips = sorted(found, key=lambda pair: -pair[1].places.size)

    def forward(self, metersets: FloatArray) -> FloatArray:
        """The dose in each row."""
        lattices = self._lattices()
        for lattice, spots, part in zip(
            lattices, self._spots, np.split(metersets, self._splits), strict=True
        ):
            lattice.ravel()[spots] = part

        def dose_of(pair: tuple[int, strips.Strip]) -> FloatArray:
            return strips.forward(self._factors[pair[0]], pair[1], lattices[pair[0]])

        doses = np.zeros(self._shape, np.float32)
        for (_, strip), part in zip(self._strips, each(dose_of, self._strips), strict=True):
            strips.add_to_rows(strip, part, doses)
        return doses.ravel()

    def adjoint(self, slopes: FloatArray) -> FloatArray:
        """A cost's slope against each spot's weight, from its slope against each row's dose."""
        slopes = np.require(slopes, np.float32, ["C", "W"]).reshape(self._shape)
        parts = each(
            lambda pair: strips.adjoint(self._factors[pair[0]], pair[1], slopes), self._strips
        )
        lattices = self._lattices()
        for (beam, _), part in zip(self._strips, parts, strict=True):
            lattices[beam] += part
        chosen = [one.ravel()[spots] for one, spots in zip(lattices, self._spots, strict=True)]
        return np.concatenate(chosen, dtype=np.float64)

    def _lattices(self) -> list[FloatArray]:
        return [np.zeros(strips.lattice_shape(one), np.float32) for one in self._factors]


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
        self._tanks = each(
            lambda one: build_tank(engine, one, gy_scale, scenarios, quantities), beams
        )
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
