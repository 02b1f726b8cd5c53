"""The proton Monte Carlo as a dose engine."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.engine import DoseEngine, FinalDose
from tpsengine.dose.monte_carlo.simulation import Effort, simulate
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.per_beam import PerBeam
from tpsengine.dose.scenarios import Scenario, shifted
from tpsengine.machines.ions.model import Machine
from tpsengine.patient.model import Patient
from tpsengine.plans.ions import Beam, IonPlan
from tpsengine.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class MonteCarlo:
    patient: Patient
    machine: Machine
    effort: Effort
    by_beam: Mapping[Beam, Patient] = field(default_factory=dict)  # if their matter differs
    name = "monte-carlo"

    def final(self, plan: IonPlan, progress: Progress = silent) -> FinalDose:
        return simulate(self._patients(plan), self.machine, plan, self.effort, progress)

    def under(
        self, plan: IonPlan, scenarios: Sequence[Scenario], progress: Progress
    ) -> Iterator[FloatArray]:
        patients = self._patients(plan)
        for one in scenarios:
            moved = shifted(plan, one.shift_mm)
            yield simulate(
                patients, self.machine, moved, self.effort, progress, one.power_scale
            ).dose_gy

    def subset(self, voxels: IntArray) -> DoseEngine[IonPlan]:
        """The pencil beam, since a few voxels take as many protons as all."""
        engines = {
            one: PencilBeam(one.subset(voxels), self.machine)
            for one in {self.patient, *self.by_beam.values()}
        }
        if not self.by_beam:
            return engines[self.patient]
        return PerBeam[IonPlan]({beam: engines[own] for beam, own in self.by_beam.items()})

    def _patients(self, plan: IonPlan) -> list[Patient]:
        return [self.by_beam.get(beam, self.patient) for beam in plan.beams]
