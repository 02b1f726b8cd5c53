"""What every method is given, and what it returns."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.pencil_beam.view import beam_frame
from tpsengine.dose.photons.engine import PhotonEngine
from tpsengine.dose.photons.view import photon_frame
from tpsengine.dose.scenarios import NOMINAL, Scenario
from tpsengine.geometry.frames import BeamFrame
from tpsengine.machines.linacs.model import Linac
from tpsengine.optimisation.objectives import Objective
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan

AnyPlan = TypeVar("AnyPlan", IonPlan, PhotonPlan)


@dataclass(frozen=True)
class BeamRequest:
    """A direction that the user asked for."""

    aim: Aim  # with no shifter yet
    range_shifter: str = "auto"  # "auto", "none" or an ID


@dataclass(frozen=True)
class ArcRequest:
    """The control points of an arc that the user asked for, in the order of delivery."""

    aims: tuple[Aim, ...]
    clockwise: bool
    range_shifter: str = "auto"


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


@dataclass(frozen=True, eq=False)
class IonProblem:
    engine: PencilBeam
    beams: tuple[BeamRequest, ...]
    spots: SpotSettings
    objectives: tuple[Objective, ...]  # over the patient's voxels, for the whole course, with RBE
    fractions: int
    rbe: float
    seed: int
    arcs: tuple[ArcRequest, ...] = ()
    bounds: tuple[DoseBound, ...] = ()
    scenarios: tuple[Scenario, ...] = NOMINAL  # whose worst is to be optimised
    simulated: bool = False  # whether the final dose will be that of Monte Carlo


@dataclass(frozen=True, eq=False)
class PhotonProblem:
    engine: PhotonEngine
    beams: tuple[BeamRequest, ...]
    objectives: tuple[Objective, ...]
    fractions: int
    rbe: float
    seed: int


def frame_of(problem: IonProblem | PhotonProblem, aim: Aim) -> BeamFrame:
    machine = problem.engine.machine
    return photon_frame(aim, machine) if isinstance(machine, Linac) else beam_frame(aim, machine)


@dataclass(frozen=True, eq=False)
class Solution(Generic[AnyPlan]):
    plan: AnyPlan
    figures: dict[str, object]  # about the search, for the summary
    assumptions: tuple[str, ...]
    options: dict[str, object] = field(default_factory=dict)  # those that it chose itself
    fraction_plans: tuple[AnyPlan, ...] = ()  # that together give the dose of `plan`
    costs: tuple[float, ...] = ()  # as the search went on, at even steps
    front: tuple[AnyPlan, ...] = ()  # among which the best trade-off is still to be chosen
    reference: AnyPlan | None = None  # of fixed beams, to hold against the front
