"""Everything that the fraction plans share: the spots to choose from, their dose and its cost."""

from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.methods.full_itp.cost import Entries, choose_entries, close_to
from tpsengine.methods.full_itp.spot import add_doses, new_scratch
from tpsengine.methods.full_itp.tables import Tables, build_tables
from tpsengine.methods.full_itp.trajectories import Trajectories
from tpsengine.methods.problem import IonProblem
from tpsengine.methods.targets import target_voxels
from tpsengine.optimisation.cost import cost_and_slopes
from tpsengine.progress import Progress

_NEAR_LIMIT = 0.7


@dataclass(frozen=True, eq=False)
class Landscape:
    """Doses are those of the whole course, as if these spots were given in every fraction."""

    problem: IonProblem
    trajectories: Trajectories
    entries: Entries
    engine: PencilBeam  # over the voxels that have entries
    tables: Tables

    def dose(self, places: IntArray, metersets: FloatArray) -> FloatArray:
        """In each entry, within the spots' radius."""
        dose = np.zeros(len(self.entries.row_of))
        add_doses(self.tables, places, metersets, new_scratch(self.tables), dose)
        return dose

    def background(self, places: IntArray, metersets: FloatArray) -> FloatArray:
        """What `dose` lacks of the final dose: mostly the halo, which is smooth."""
        plan = self.trajectories.plan(places, metersets, self.problem.fractions)
        final = self.engine.dose_gy(plan)[self.entries.row_of] * self.problem.rbe
        return final - self.dose(places, metersets)

    def cost(self, dose: FloatArray) -> float:
        return cost_and_slopes(self.entries.objectives, dose)[0]

    def random_places(self, count: int, random: np.random.Generator) -> IntArray:
        trajectory = random.integers(len(self.trajectories.spans), size=count)
        return np.column_stack(
            [trajectory, random.integers(*self.trajectories.spans[trajectory].T)]
        )

    def widened(self, places: IntArray, metersets: FloatArray, progress: Progress) -> "Landscape":
        """With every voxel that these spots bring near a limit. They may have dodged the sample."""
        problem, count = self.problem, len(self.problem.engine.patient.voxels)
        limits = [
            whole
            for whole, sample in zip(problem.objectives, self.entries.objectives, strict=True)
            if whole.kind.startswith("max") and len(sample.voxels) < len(whole.voxels)
        ]
        if not limits:
            return self
        plan = self.trajectories.plan(places, metersets, problem.fractions)
        dose, hot = problem.engine.dose_gy(plan) * problem.rbe, np.zeros(count, bool)
        for one in limits:
            hot[one.voxels] |= dose[one.voxels] > _NEAR_LIMIT * max(one.dose_gy, 0.1 * dose.max())
        return survey(problem, self.trajectories, progress, hot)


def survey(
    problem: IonProblem,
    trajectories: Trajectories,
    progress: Progress,
    hot: BoolArray | bool = False,
) -> Landscape:
    patient = problem.engine.patient
    wanted = close_to(patient, target_voxels(problem.objectives)) | hot
    entries = choose_entries(patient, problem.objectives, wanted)
    engine = problem.engine.subset(entries.rows)
    gy_scale = problem.fractions * problem.rbe
    tables = build_tables(engine, entries.row_of, trajectories, gy_scale, progress)
    return Landscape(problem, trajectories, entries, engine, tables)


def merged(places: IntArray, metersets: FloatArray) -> tuple[IntArray, FloatArray]:
    """Each distinct spot that has a meterset once, with the sum of its metersets."""
    distinct, which = np.unique(places[metersets > 0], axis=0, return_inverse=True)
    return distinct, np.bincount(which.ravel(), metersets[metersets > 0]).astype(np.float64)
