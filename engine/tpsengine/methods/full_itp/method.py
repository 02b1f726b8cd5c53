"""`method: full-itp`, from its options to a deliverable plan. docs/full-itp.md has the defaults."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tpsengine.dose.paths import cut_off
from tpsengine.dose.pencil_beam.view import beam_frame
from tpsengine.errors import InputError
from tpsengine.memory import require_memory
from tpsengine.methods.full_itp import directions
from tpsengine.methods.full_itp.annealing import Annealed, anneal
from tpsengine.methods.full_itp.budget import budget_of
from tpsengine.methods.full_itp.cooling import ALGORITHMS
from tpsengine.methods.full_itp.cost import CLOSE_MM, sparsest_lattice
from tpsengine.methods.full_itp.course import Course
from tpsengine.methods.full_itp.landscape import Landscape, survey
from tpsengine.methods.full_itp.pricing import Pricing
from tpsengine.methods.full_itp.spot import Fluences
from tpsengine.methods.full_itp.trajectories import (
    Trajectories,
    energy_steps,
    fine_lattices,
    fixed_lattices,
)
from tpsengine.methods.method import Solution
from tpsengine.methods.problem import BeamRequest, IonProblem
from tpsengine.methods.spots import placement
from tpsengine.methods.spots.reach import AimedBeam, aim_beams
from tpsengine.methods.targets import near_target, target_voxels
from tpsengine.notes import Caution
from tpsengine.plans.gantry import quickest_order
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.timing import delivery_time
from tpsengine.progress import Progress

_HEAVIEST_PER_MEAN, _FLUENCE_STEPS = 2.5, 500
_HEAVIEST_IN_A_LATTICE = 30.0  # where a few distal spots carry most of the dose
_MANY_VOXELS = 2000
_RBE_PASSES = 5  # since an RBE-weighted dose is not in proportion to the MU
_MARGIN_PER_SIGMA = 0.75
_SPARE_MM = 6.0  # of depth, for one more energy at each end
_SPOTS_PER_LATTICE_POINT = 1.2
_FEWEST_TO_PRICE = 1000  # spots. With fewer, the directions of the widest spots win.
_WORK = 6e9  # entries visited by one fraction plan, at the default number of sweeps


@dataclass(frozen=True)
class FullItp:
    """None leaves a figure to suit the case."""

    geometry: str = "beams"
    algorithm: str = "a3-opt"
    gantry_step: float | None = None
    directions: int | None = None
    cap_deg: float | None = None
    trajectory_spacing_mm: float | None = None
    spots: int | None = None
    sweeps: int | None = None
    fraction_plans: int | None = None
    fluence_max_mu: float | None = None
    fluence_step_mu: float | None = None
    polish: bool = True
    iterations: int | None = None
    export_fraction_plans: bool = False
    max_delivery_s: float | None = None

    def solve(self, problem: IonProblem, progress: Progress) -> Solution[IonPlan]:
        plans, machine = self.fraction_plans or min(2, problem.fractions), problem.engine.machine
        _check(problem, self, plans)
        progress("Placing trajectories", 0.0)
        requests, optional = _requests(problem, self), self.geometry != "beams"
        target = target_voxels(problem.objectives)
        asked, notes = aim_beams(problem.engine, requests, target, optional=optional)
        distinct = list({beam.aim: beam for beam in asked}.values())
        beams = [distinct[n] for n in quickest_order([beam.aim for beam in distinct], machine)]
        limit_s = self.max_delivery_s or (None if self.polish else math.inf)
        budget = budget_of(problem, beams, limit_s, keep_all=not optional)
        trajectories, chosen, more_notes = _trajectories(problem, self, beams, budget.is_ample)
        thinning = self._thinning(problem, beams, len(target))
        landscape = survey(self._annealable(problem, notes), trajectories, progress, thinning)
        if self.algorithm == "sio":
            spots = len(trajectories.spans)
        else:
            usual = _spot_count(problem, beams[0], len(target), plans)
            usual = usual if budget.is_ample else max(usual, _FEWEST_TO_PRICE)
            spots = chosen["spots"] = self.spots or usual
        sweeps = self._sweeps(landscape, plans, spots)
        needed_mu = _needed_mu(landscape)
        particles = needed_mu * placement.typical_pencil(machine, beams[0]).particles_per_mu
        beam_on_s = particles / machine.times.particles_per_s
        budget = budget.with_beam_on(beam_on_s, is_given=bool(limit_s))
        pricing = Pricing(trajectories, machine, budget)
        course = Course(
            _with_margin(problem) if self._fills else problem,
            beams,
            trajectories,
            plans,
            self.polish,
            self.export_fraction_plans,
            budget.limit_s,
            self.iterations,
        )
        fluences = _fluences(self, needed_mu / spots, problem.spots.min_mu / course.shares.min())
        annealed = anneal(
            landscape,
            ALGORITHMS[self.algorithm],
            fluences,
            spots,
            sweeps,
            plans,
            progress,
            None if budget.limit_s == math.inf or (budget.is_ample and self._fills) else pricing,
        )
        found = course.finished(annealed.chains, pricing.is_open, progress)
        notes += [
            f"Beam {number} was left out, since it has no usable trajectory or was not worth "
            "its time."
            for number, beam in enumerate(asked, 1)
            if not optional and all(beam.aim != kept.aim for kept in found.plan.beams)
        ]
        taken_s = delivery_time(found.plan, machine).total_s
        if not limit_s and (not budget.is_ample or taken_s > 0.9 * budget.limit_s):
            notes.append(
                f"The protocol sets no max_delivery_s, so {budget.limit_s:g} s were allowed."
            )
        chosen |= {
            "sweeps": sweeps,
            "fraction_plans": plans,
            "fluence_max_mu": fluences.most * fluences.step_mu,
            "fluence_step_mu": fluences.step_mu,
        }
        if budget.limit_s < math.inf:
            chosen["max_delivery_s"] = budget.limit_s
        return replace(
            found,
            figures=_figures(trajectories, annealed),
            assumptions=(*notes, *more_notes),
            options=chosen,
            costs=annealed.costs,
        )

    @property
    def _fills(self) -> bool:
        """Whether the finish adds spots."""
        return self.polish and not self.export_fraction_plans

    def _thinning(self, problem: IonProblem, beams: Sequence[AimedBeam], target_voxels: int) -> int:
        """The annealer may see fewer voxels if the finish then fits them all."""
        if not self._fills or target_voxels < _MANY_VOXELS:
            return 1
        sigma_mm = min(placement.peak_sigma_mm(problem.engine.machine, beam) for beam in beams)
        every = sparsest_lattice(sigma_mm / max(problem.patient.grid.spacing_mm))
        return 8 if every == 4 and target_voxels > 4 * _MANY_VOXELS else every

    def _annealable(self, problem: IonProblem, notes: list[str]) -> IonProblem:
        """A move is judged by compiled code, which cannot call an objective's own term."""
        built_in = tuple(one.on_voxels for one in problem.asked_objectives if not one.own_term)
        if len(built_in) < len(problem.asked_objectives):
            if not self.polish:
                raise InputError("Full ITP needs method.polish for a custom objective. Set it.")
            notes.append(
                "Annealing chose the spots without the custom objectives. Polish had them."
            )
        return replace(problem, objectives=built_in, goals=())

    def _sweeps(self, landscape: Landscape, plans: int, spots: int) -> int:
        """Refuses work that would not fit in memory."""
        most = landscape.tables.full.most
        require_memory(
            plans * (50 * len(landscape.entries.row_of) + 200 * spots),
            f"Optimising {plans * spots:,} spots",
            "Lower method.spots or method.fraction_plans, or raise grid_mm.",
        )
        work, fewest = (_WORK / 12, 60) if self._fills else (_WORK, 200)
        return self.sweeps or int(np.clip(round(work / (spots * most), -1), fewest, 3200))


def _figures(trajectories: Trajectories, annealed: Annealed) -> dict[str, object]:
    moves = annealed.schedule.moves
    return {
        "directions": len(trajectories.aims),
        "trajectories": len(trajectories.spans),
        "moves": len(annealed.chains) * moves,
        "temperatures": [float(f"{t:.4g}") for t in annealed.schedule.at(np.array([1, moves]))[0]],
        "annealed_costs": [float(f"{chain.cost:.6g}") for chain in annealed.chains],
    }


def _check(problem: IonProblem, options: FullItp, plans: int) -> None:
    if options.export_fraction_plans and plans > problem.fractions:
        raise InputError(
            f"{plans} fraction plans cannot be exported for {problem.fractions} fractions. "
            "Lower method.fraction_plans."
        )


def _requests(problem: IonProblem, options: FullItp) -> Sequence[BeamRequest]:
    if options.geometry == "beams":
        return problem.beams
    step, count, random = (
        options.gantry_step,
        options.directions,
        np.random.default_rng(problem.seed),
    )
    if options.geometry == "random":
        drawn = [
            _usable_cap(problem, beam, count or 16, options.cap_deg or 60, random)
            for beam in problem.beams
        ]
        return directions.turned(problem.beams, drawn)
    around = {
        "fan": partial(directions.fan, count=count or 4, step_deg=step or 45),
        "orbit": partial(directions.orbit, step_deg=step or 15),
    }[options.geometry]
    return directions.turned(
        problem.beams, [around(b.aim.gantry_deg, b.aim.couch_deg) for b in problem.beams]
    )


def _usable_cap(
    problem: IonProblem, beam: BeamRequest, count: int, cap_deg: float, random: np.random.Generator
) -> list[directions.Angles]:
    """Draw many, and prefer those that the machine can turn to and whose axis has a known range."""
    patient, machine = problem.patient, problem.engine.machine

    def useless(angles: directions.Angles) -> bool:
        aim = replace(beam.aim, gantry_deg=angles[0], couch_deg=angles[1])
        return not machine.can_turn_to(*angles) or bool(
            cut_off(patient, beam_frame(aim, machine), np.zeros((1, 2)))[0]
        )

    drawn = directions.cap(beam.aim.gantry_deg, beam.aim.couch_deg, 10 * count, cap_deg, random)
    return sorted(drawn, key=useless)[:count]


def _trajectories(
    problem: IonProblem, options: FullItp, beams: Sequence[AimedBeam], has_time: bool
) -> tuple[Trajectories, dict[str, object], list[str]]:
    """Also the options that were chosen here, and what was assumed."""
    engine, settings, machine = problem.engine, problem.spots, problem.engine.machine
    if options.algorithm == "sio":
        trajectories, notes = fixed_lattices(engine, beams, settings)
        return trajectories, {}, notes
    sigma = min(placement.peak_sigma_mm(machine, beam) for beam in beams)
    spacing = options.trajectory_spacing_mm or max(math.floor(sigma) / 4, 0.25)
    margin = settings.margin_mm
    if margin is None:
        margin = _MARGIN_PER_SIGMA * sigma if _surroundings_are_limited(problem) else 0.0
    step = settings.layer_spacing_mm
    if step is None and machine.continuous:
        step = placement.layer_spacing_mm(placement.typical_pencil(machine, beams[0]), settings) / 2
    margin += settings.setup_mm
    if has_time:
        energies = energy_steps(machine, step)
    else:
        wider = replace(settings, margin_mm=margin + _SPARE_MM)
        energies = placement.energy_ladder(machine, beams, wider)[::-1]
    trajectories, notes = fine_lattices(
        engine, beams, energies, spacing, margin, settings.range_percent
    )
    width = placement.typical_pencil(machine, beams[0]).peak_width_mm
    if (grid := max(engine.patient.grid.spacing_mm)) > (fine := min(1.2 * sigma, 1.6 * width)):
        notes.append(
            Caution(
                f"The {grid:g} mm grid is coarse for these spots, so the dose between its points "
                "is less even than the figures show. Use a grid_mm of "
                f"{math.floor(10 * fine) / 10:g} or less."
            )
        )
    return trajectories, {"trajectory_spacing_mm": spacing}, notes


def _with_margin(problem: IonProblem) -> IonProblem:
    """For the spots that the finish adds."""
    if problem.spots.margin_mm is None and not _surroundings_are_limited(problem):
        return replace(problem, spots=replace(problem.spots, margin_mm=0.0))
    return problem


def _surroundings_are_limited(problem: IonProblem) -> bool:
    """Where no objective looks, peaks in a margin could pile up into a hot spot."""
    target = target_voxels(problem.objectives)
    around = near_target(problem.patient, problem.objectives, CLOSE_MM)
    around[target] = False
    free = around.copy()
    for one in problem.objectives:
        if one.kind in ("uniform", "max", "max_linear"):
            free[one.voxels] = False
    return bool(free.sum() <= 0.2 * around.sum())


def _spot_count(problem: IonProblem, beam: AimedBeam, target_voxels: int, plans: int) -> int:
    """A little more than one IMPT beam has inside the target, for one plan or shared by two."""
    machine, settings = problem.engine.machine, problem.spots
    cell_mm3 = placement.spot_spacing_mm(machine, beam, settings) ** 2
    cell_mm3 *= placement.layer_spacing_mm(placement.typical_pencil(machine, beam), settings)
    count = 1000 * problem.patient.grid.voxel_cc * target_voxels / cell_mm3
    return int(np.clip(round(count * _SPOTS_PER_LATTICE_POINT / min(plans, 2), -1), 100, 20_000))


def _needed_mu(landscape: Landscape) -> float:
    """For one fraction, if it were spread over random spots."""
    sample = 2000
    places = landscape.random_places(sample, np.random.default_rng(landscape.problem.seed))
    targets, mu = [one for one in landscape.entries.objectives if one.wants_dose], 1.0
    for _ in range(_RBE_PASSES if landscape.response else 1):
        dose = landscape.dose(places, np.full(sample, mu / sample))
        given = sum(one.volumes @ dose[one.voxels] for one in targets)
        mu *= sum(one.left_gy for one in targets) / float(given)
    return mu


def _fluences(options: FullItp, mean_mu: float, minimum_mu: float) -> Fluences:
    heaviest = options.fluence_max_mu
    if heaviest is None:
        per_mean = _HEAVIEST_IN_A_LATTICE if options.algorithm == "sio" else _HEAVIEST_PER_MEAN
        heaviest = float(f"{max(per_mean * mean_mu, 2 * minimum_mu):.2g}")
    step = options.fluence_step_mu or heaviest / _FLUENCE_STEPS
    least, most = max(math.ceil(minimum_mu / step), 1), math.floor(heaviest / step + 1e-9)
    if most > 10**9:
        raise InputError("method.fluence_step_mu is too fine: there may be 10^9 steps at most.")
    if most < least:
        raise InputError(
            f"No fluence fits: a spot of a fraction plan needs at least {least * step:g} MU, and "
            f"may have at most {heaviest:g}. Raise method.fluence_max_mu or lower fluence_step_mu."
        )
    return Fluences(float(step), least, most)
