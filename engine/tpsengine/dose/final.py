"""The dose that is exported, by any engine, as planned and under errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.dose.monte_carlo.simulation import Effort, Simulated, simulate
from tpsengine.dose.scenarios import Scenario, shifted
from tpsengine.progress import Progress, silent


@dataclass(frozen=True, eq=False)
class FinalDose:
    """Physical dose over all fractions, for the patient's voxels."""

    # A `PencilBeam` or `PhotonEngine` for each beam. Their patients differ only in their matter.
    engines: Sequence[Any]
    plan: Any  # a `Plan` or `PhotonPlan`, as those take it
    effort: Effort | None  # of Monte Carlo, which takes the pencil beam's place

    def nominal(self, progress: Progress = silent) -> tuple[FloatArray, Simulated | None]:
        if self.effort:
            simulated = self._simulated(self.effort, 1.0, progress)
            return simulated.dose_gy, simulated
        doses = []
        for engine in dict.fromkeys(self.engines):
            pairs = zip(self.plan.beams, self.engines, strict=True)
            beams = tuple(beam for beam, own in pairs if own is engine)
            doses.append(engine.dose_gy(replace(self.plan, beams=beams), progress))
        return np.sum(doses, axis=0), None

    def under(self, scenarios: Sequence[Scenario], progress: Progress) -> Iterator[FloatArray]:
        """One dose for each. A shift is traced anew, and serves the range errors that follow it."""
        for shift, group in groupby(scenarios, lambda one: one.shift_mm):
            fresh = {one: one.afresh() for one in set(self.engines)}
            moved = replace(self, plan=shifted(self.plan, shift))
            for scenario in group:
                if self.effort:
                    yield moved._simulated(self.effort, scenario.power_scale, progress).dose_gy
                    continue
                erring = {one: own.erring(scenario.range_percent) for one, own in fresh.items()}
                yield replace(moved, engines=[erring[one] for one in self.engines]).nominal(
                    progress
                )[0]

    def _simulated(self, effort: Effort, power_scale: float, progress: Progress) -> Simulated:
        patients, machine = [one.patient for one in self.engines], self.engines[0].machine
        return simulate(patients, machine, self.plan, effort, progress, power_scale)
