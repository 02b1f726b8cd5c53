"""The final dose of a scanned beam."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.biology.quantities import DOSE, Quantity
from tpsengine.dose.engine import FinalDose
from tpsengine.dose.pencil_beam.deposit import REACH_MM, Spread, deposit, spread_of, voxel_table
from tpsengine.dose.pencil_beam.errors import erred, stacked
from tpsengine.dose.pencil_beam.profile import (
    Profile,
    area_scale,
    halo_lever,
    metal_widening_mm2,
    profile_factors,
    spot_profile,
)
from tpsengine.dose.pencil_beam.view import View, Window, beam_frame, view_patient
from tpsengine.dose.scenarios import NOMINAL, Scenario, shifted
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import pencil_at
from tpsengine.parallel import each, pieces, thread_count
from tpsengine.patient.model import Patient
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import Beam, IonPlan, Layer
from tpsengine.progress import Progress, silent

_FEW_LAYERS = 4
_KEPT_VOXELS = 10_000_000  # in all the views together, at 36 bytes each


@dataclass(frozen=True, eq=False)
class PencilBeam:
    """Computes dose in one patient on one machine, and traces each aim once."""

    patient: Patient
    machine: Machine
    scenarios: tuple[Scenario, ...] = NOMINAL  # with several, each voxel is in one of them
    quantities: tuple[Quantity, ...] = ()  # to give beside the dose
    _views: dict[Aim, tuple[Window, View]] = field(default_factory=dict, repr=False)
    name = "pencil-beam"

    def final(self, plan: IonPlan, progress: Progress = silent) -> FinalDose:
        others = [one for one in dict.fromkeys(self.quantities) if one != DOSE]
        found = self._amounts(plan, others, progress)
        amounts = dict(zip([DOSE, *others], found, strict=True)) if self.quantities else {}
        return FinalDose(found[0], amounts=amounts)

    def under(
        self, plan: IonPlan, scenarios: Sequence[Scenario], progress: Progress
    ) -> Iterator[FinalDose]:
        """The trace of a shift serves the range errors that follow it."""
        for shift_mm, group in groupby(scenarios, lambda one: one.shift_mm):
            fresh, moved = replace(self, _views={}), shifted(plan, shift_mm)
            for one in group:
                erring = replace(fresh, scenarios=(Scenario(range_percent=one.range_percent),))
                yield erring.final(moved, progress)

    def subset(self, voxels: IntArray) -> "PencilBeam":
        return replace(self, patient=self.patient.subset(voxels), _views={})

    def view(self, aim: Aim, positions_mm: FloatArray) -> View:
        """The voxels within reach of spots at these positions."""
        view = self._traced(aim, positions_mm)
        if self.scenarios == NOMINAL:
            return view
        k, j, i = np.unravel_index(self.patient.voxels[view.voxels], self.patient.grid.shape)
        which = (i + 4 * j + 16 * k) % len(self.scenarios)
        return erred(view, beam_frame(aim, self.machine), self.scenarios, which)

    def view_within(
        self, aim: Aim, positions_mm: FloatArray, window: Window, scenarios: Sequence[Scenario]
    ) -> View:
        """The part of `view` in a window, for each scenario in turn as in `stacked`."""
        view, frame, views = self.view(aim, positions_mm), beam_frame(aim, self.machine), []
        for one in scenarios:
            own = view if one in NOMINAL else erred(view, frame, [one], 0 * view.voxels)
            (u, v, _), (low, high) = own.fan_mm, window
            near = (u > low[0]) & (u < high[0]) & (v > low[1]) & (v < high[1])
            views.append(own.select(np.flatnonzero(near)))
        return stacked(views, len(self.patient.voxels))

    def metal_variance_mm2(
        self, aim: Aim, corners_mm: FloatArray, profiles: Sequence[Profile]
    ) -> float:
        """What metal adds to the variance of spots between two corners, to size windows by."""
        if not self.patient.metal_excess:
            return 0.0
        view, beside_mm = self._traced(aim, corners_mm), max(self.patient.grid.spacing_mm)
        lateral, (low, high) = view.fan_mm[:2].T, corners_mm + np.array([[-1], [1]]) * beside_mm
        behind = ((lateral >= low) & (lateral <= high)).all(axis=1)
        return metal_widening_mm2(view.select(np.flatnonzero(behind)), profiles)

    def _traced(self, aim: Aim, positions_mm: FloatArray) -> View:
        low, high = positions_mm.min(axis=0) - REACH_MM, positions_mm.max(axis=0) + REACH_MM
        if aim in self._views:
            (known_low, known_high), view = self._views[aim]
            if (known_low <= low).all() and (known_high >= high).all():
                return view
        view = view_patient(self.patient, self.machine, aim, (low, high))
        if sum(len(kept.voxels) for _, kept in list(self._views.values())) < _KEPT_VOXELS:
            self._views[aim] = (low, high), view
        return view

    def dose_gy(self, plan: IonPlan, progress: Progress = silent) -> FloatArray:
        """Physical dose to water over all fractions, for each of the patient's voxels."""
        return np.asarray(self._amounts(plan, (), progress)[0])

    def _amounts(self, plan: IonPlan, others: Sequence[Quantity], progress: Progress) -> FloatArray:
        """A row for the dose, and one for each other quantity."""
        total = np.zeros((1 + len(others), len(self.patient.voxels)), np.float32)
        beams = [beam for beam in plan.beams if beam.layers]

        def dose_of(beam: Beam) -> tuple[IntArray, FloatArray]:
            view = self.view(beam.aim, np.concatenate([k.positions_mm for k in beam.layers]))
            return view.voxels, self._beam_dose(beam, view, others)

        # The cores share a beam's layers, or else take a beam each.
        are_thin = sum(len(beam.layers) for beam in beams) < _FEW_LAYERS * len(beams)
        for group in pieces(len(beams), 4 * thread_count() if are_thin else 1):
            progress("Computing dose", group.start / len(beams))
            for voxels, doses in each(dose_of, beams[group]):
                for row, dose in zip(total, doses, strict=True):
                    row[voxels] += dose
        return total * np.float32(plan.fractions)

    def _beam_dose(self, beam: Beam, view: View, others: Sequence[Quantity]) -> FloatArray:
        if not len(view.voxels):
            return np.zeros((1 + len(others), 0), np.float32)
        sources_mm, shifter = self.machine.source_distances_mm, beam.aim.shifter
        voxels = voxel_table(view, halo_lever(view, shifter), sources_mm)
        dose = np.zeros((1 + len(others), voxels.shape[1]), np.float32)
        low, high = view.fan_mm.min(axis=1), view.fan_mm.max(axis=1)
        z = np.linspace(low[2], high[2], 32)

        def prepare(layer: Layer) -> Spread:
            profile = spot_profile(pencil_at(self.machine, layer.energy_mev), shifter)
            narrowest = (profile.air_variance_mm2(z) * area_scale(z, sources_mm)).min(axis=1)
            curves = np.empty((len(others), len(profile.dose_gy_mm2)), np.float32)
            for curve, one in zip(curves, others, strict=True):
                own = profile_factors(self.machine, layer.energy_mev, shifter, ((one, 1),))
                curve[:] = own * profile.dose_gy_mm2
            narrowest_mm = np.sqrt(np.maximum(narrowest, 0.25))
            return spread_of(layer, profile, curves, narrowest_mm, (low[:2], high[:2]))

        def add(part: slice) -> None:
            for spread in batch:
                deposit(part.start, part.stop, voxels, spread, dose)

        for group in pieces(len(beam.layers), 4 * thread_count()):
            batch = each(prepare, beam.layers[group])
            each(add, pieces(dose.shape[1], 32768))
        return dose[:, : len(view.voxels)]
