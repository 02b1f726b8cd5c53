"""What every method is given, and what it returns."""

from dataclasses import dataclass, field

from tpsengine.dose.pencil_beam import PencilBeam
from tpsengine.dose.scenarios import NOMINAL, Scenario
from tpsengine.objectives.terms import Objective
from tpsengine.plan import Aim, Plan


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
class Problem:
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
class Solution:
    plan: Plan
    figures: dict[str, object]  # about the search, for the summary
    assumptions: tuple[str, ...]
    options: dict[str, object] = field(default_factory=dict)  # those that it chose itself
    fraction_plans: tuple[Plan, ...] = ()  # that together give the dose of `plan`
    costs: tuple[float, ...] = ()  # as the search went on, at even steps
    front: tuple[Plan, ...] = ()  # among which the best trade-off is still to be chosen
    reference: Plan | None = None  # of fixed beams, to hold against the front
