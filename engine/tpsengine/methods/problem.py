"""What every method is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.biology.linear_forms import LinearForms, linear_forms
from tpsengine.biology.quantities import LET, PHYSICAL, Quantity
from tpsengine.biology.response import Response
from tpsengine.dose.biological import Biological
from tpsengine.dose.engine import DoseEngine
from tpsengine.dose.monte_carlo.engine import MonteCarlo
from tpsengine.dose.monte_carlo.simulation import Effort
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.pencil_beam.view import beam_frame
from tpsengine.dose.photons.collapsed_cone import CollapsedCone
from tpsengine.dose.photons.pencil_beam import PhotonPencil
from tpsengine.dose.photons.view import PhotonView, photon_frame
from tpsengine.dose.scenarios import NOMINAL, Scenario
from tpsengine.evaluation.given import GivenDose
from tpsengine.geometry.frames import BeamFrame
from tpsengine.optimisation.goals import Goal, Normalisation, Origin
from tpsengine.optimisation.objectives import Objective
from tpsengine.optimisation.pursuit import Pursuit
from tpsengine.optimisation.steering import Steering
from tpsengine.patient.model import Patient
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.kinds import AnyPlan
from tpsengine.plans.photons import PhotonPlan
from tpsengine.progress import Progress

_REVIEW_UNCERTAINTY = 0.02  # spots are too wide to follow the noise of single voxels
_FOR_REVIEWS = 1  # a purpose of protons


@dataclass(frozen=True)
class BeamRequest:
    """A direction that the user asked for."""

    aim: Aim  # with no shifter yet
    range_shifter: str = "auto"  # "auto", "none" or an ID
    collimator_deg: float = 0.0
    energy: str | None = None  # a linac's. None: its first.


@dataclass(frozen=True)
class ArcRequest:
    """The control points of an arc that the user asked for, in the order of delivery."""

    aims: tuple[Aim, ...]
    clockwise: bool
    range_shifter: str = "auto"
    collimator_deg: float = 0.0
    energy: str | None = None


@dataclass(frozen=True, eq=False)
class DoseBound:
    """A limit that must hold in every voxel of a region."""

    name: str
    limit: Objective  # of the kind "min" or "max"


@dataclass(frozen=True)
class SpotSettings:
    """None leaves a figure to suit the machine."""

    spacing_mm: float | None = None
    layer_spacing_mm: float | None = None
    margin_mm: float | None = None
    min_mu: float = 0.0
    setup_mm: float = 0.0  # errors under which the target is still to be covered
    range_percent: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(ABC, Generic[AnyPlan]):
    """What ions and photons share, for code that serves both."""

    beams: tuple[BeamRequest, ...]
    objectives: tuple[Objective, ...]  # over the patient's voxels, for the whole course, with RBE
    arcs: tuple[ArcRequest, ...] = ()
    fractions: int = 1
    rbe: float = 1.0
    seed: int = 0
    scenarios: tuple[Scenario, ...] = NOMINAL  # whose worst is to be optimised
    goals: tuple[Goal, ...] = ()  # to pursue. Those that were not asked for have the last levers.
    normalisation: Normalisation | None = None  # which export will apply
    given: GivenDose | None = None  # for the goals that are of the sum

    @property
    @abstractmethod
    def final_engine(self) -> DoseEngine[AnyPlan]:
        """That of the exported dose."""

    @property
    def review_engine(self) -> DoseEngine[AnyPlan]:
        """As `final_engine`, but quicker if it can be."""
        return self.final_engine

    @property
    def patient(self) -> Patient:
        return self.final_engine.patient

    @property
    def gy_scale(self) -> float:
        """From one fraction's physical dose to the dose that objectives speak of."""
        return self.fractions * self.rbe

    @property
    def asked_objectives(self) -> tuple[Objective, ...]:
        """Without the levers of guards and standards, which only the last descents need."""
        levers = (n for one in self.goals if one.origin is not Origin.ASKED for n in one.levers)
        return self.objectives[: min(levers, default=None)]

    @cached_property
    def levers(self) -> frozenset[int]:
        """The objectives that goals steer."""
        return frozenset(n for one in self.goals for n in one.levers)

    def without_levers(self, objectives: Sequence[Objective]) -> list[Objective]:
        """Of its objectives, or of a sample of them."""
        return [one for n, one in enumerate(objectives) if n not in self.levers]

    @abstractmethod
    def frame(self, aim: Aim) -> BeamFrame: ...

    def steering(self) -> Steering:
        return Steering(self.goals, self.objectives, self.patient, self.normalisation, self.given)

    def pursuit(self, plan_of: Callable[[FloatArray], AnyPlan], progress: Progress) -> Pursuit:
        """`plan_of` makes a plan of a method's weights."""

        def exported(weights: FloatArray, thorough: bool) -> list[FloatArray]:
            if thorough:
                return self.final_doses_gy(plan_of(weights), progress)
            return [self.review_engine.final(plan_of(weights), progress).dose_gy * self.rbe]

        return Pursuit(self.steering(), exported)

    def final_doses_gy(self, plan: AnyPlan, progress: Progress) -> list[FloatArray]:
        """With the RBE, for each scenario in turn."""
        engine = self.final_engine
        doses = [engine.final(plan, progress).dose_gy]
        if len(self.scenarios) > 1:
            doses += (one.dose_gy for one in engine.under(plan, self.scenarios[1:], progress))
        return [one * self.rbe for one in doses]


@dataclass(frozen=True, eq=False, kw_only=True)
class IonProblem(Problem[IonPlan]):
    engine: PencilBeam  # on which spots are placed and weighed
    spots: SpotSettings = SpotSettings()
    bounds: tuple[DoseBound, ...] = ()
    effort: Effort | None = None  # if the final dose is that of Monte Carlo
    response: Response | None = None  # a model of the RBE in the patient's voxels, with `rbe` 1
    let_objectives: tuple[Objective, ...] = ()  # whose dose is LET × physical dose
    earlier: IonPlan | None = None  # from whose spots to start

    @property
    def final_engine(self) -> DoseEngine[IonPlan]:
        quantities = (LET,) if self.response or self.let_objectives else ()
        if self.effort:
            return self._weighted(self._simulating(self.effort, quantities))
        return self._weighted(self._pencil_beam(quantities))

    @property
    def pencil_engine(self) -> DoseEngine[IonPlan]:
        """With any model of the RBE."""
        return self._weighted(self._pencil_beam(()))

    def on_voxels(self, engine: PencilBeam, voxels: IntArray) -> DoseEngine[IonPlan]:
        """An engine that has only these of the patient's voxels, with any model of the RBE."""
        if not self.response:
            return engine
        own = replace(engine, quantities=self.response.quantities)
        return Biological(own, self.response.of(voxels))

    def pencil_gy(self, plan: IonPlan) -> FloatArray:
        return self.pencil_engine.final(plan).dose_gy * self.rbe

    @cached_property
    def linear_forms(self) -> LinearForms:
        if not self.response:
            return LinearForms(PHYSICAL, PHYSICAL)
        top = max((one for one in self.objectives if one.wants_dose), key=lambda one: one.left_gy)
        tissue = int(np.bincount(self.response.tissues[top.voxels]).argmax())
        return linear_forms(
            self.response, self.engine.machine, tissue, top.left_gy / self.fractions
        )

    @property
    def review_engine(self) -> DoseEngine[IonPlan]:
        effort = Effort(None, _REVIEW_UNCERTAINTY, self.seed, _FOR_REVIEWS)
        if not self.effort:
            return self.pencil_engine
        return self._weighted(self._simulating(effort, (LET,) if self.response else ()))

    def frame(self, aim: Aim) -> BeamFrame:
        return beam_frame(aim, self.engine.machine)

    def _simulating(self, effort: Effort, quantities: tuple[Quantity, ...]) -> MonteCarlo:
        return MonteCarlo(self.engine.patient, self.engine.machine, effort, quantities=quantities)

    def _pencil_beam(self, quantities: tuple[Quantity, ...]) -> PencilBeam:
        quantities += self.response.quantities if self.response else ()
        return replace(self.engine, quantities=quantities)  # it shares the traced beams

    def _weighted(self, engine: DoseEngine[IonPlan]) -> DoseEngine[IonPlan]:
        return Biological(engine, self.response) if self.response else engine


@dataclass(frozen=True, eq=False, kw_only=True)
class PhotonProblem(Problem[PhotonPlan]):
    engine: PhotonPencil  # on which fluence is weighed
    with_cones: bool = False  # whether the final dose is that of the collapsed cone

    @property
    def final_engine(self) -> DoseEngine[PhotonPlan]:
        engine = self.engine
        return CollapsedCone(engine.patient, engine.machine) if self.with_cones else engine

    def frame(self, aim: Aim, collimator_deg: float = 0.0) -> BeamFrame:
        """Its X is the leaves' travel."""
        return photon_frame(aim, self.engine.machine, self._leaves_deg(collimator_deg))

    def view(self, beam: BeamRequest) -> PhotonView:
        energy = self.engine.machine.energy(beam.energy)
        return self.engine.view(beam.aim, self._leaves_deg(beam.collimator_deg), energy)

    def _leaves_deg(self, collimator_deg: float) -> float:
        return collimator_deg + 90 * self.engine.machine.collimator.leaves_along_y
