"""A dose as its RT Dose holds it, with its histograms and what it came from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from tpsbridge.case.anatomy import Anatomy, Structure
from tpsbridge.protocol.goals import Goal
from tpsbridge.report.summary import goal_outcome
from tpsengine.dose.treatment import AnyTreatment
from tpsengine.evaluation.dvh import Dvh, dose_volume_histogram
from tpsengine.evaluation.given import GivenDose
from tpsengine.geometry.grid import Volume


@dataclass(frozen=True)
class Computed:
    dose: Volume  # with the RBE
    treatment: AnyTreatment
    rbe: float
    anatomy: Anatomy
    is_biological: bool = False  # whether a model gives the RBE, so that beams do not add up

    @cached_property
    def histograms(self) -> dict[Structure, Dvh]:
        return histograms_of(self.dose, self.anatomy)

    @property
    def is_weighted(self) -> bool:
        return self.rbe != 1 or self.is_biological

    def plus(self, given: GivenDose | None) -> "Computed":
        """With the dose that was given before, if any."""
        return replace(self, dose=given.plus(self.dose)) if given else self

    def dvh(self, name: str) -> Dvh:
        return self.histograms[self.anatomy.find(name)]

    def outcome(self, goal: Goal) -> dict[str, Any]:
        return goal_outcome(goal, self.dvh, self.dose)


def histograms_of(dose: Volume, anatomy: Anatomy) -> dict[Structure, Dvh]:
    """Of the structures that have a volume."""
    found = {one: dose_volume_histogram(dose, one.shape) for one in anatomy.structures.values()}
    return {one: dvh for one, dvh in found.items() if dvh}
