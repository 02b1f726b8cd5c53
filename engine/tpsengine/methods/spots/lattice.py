"""What the methods share that weigh a lattice of spots on fixed beams."""

from collections.abc import Sequence

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.dose.monte_carlo.spots import Spots
from tpsengine.methods.problem import IonProblem
from tpsengine.methods.spots.placement import place_spots
from tpsengine.methods.spots.reach import aim_beams
from tpsengine.methods.targets import target_voxels
from tpsengine.optimisation.minimum_mu import require_spots
from tpsengine.plans.candidates import Candidates
from tpsengine.plans.ions import IonPlan, limit_spots
from tpsengine.plans.scan_path import in_delivery_order


def lay_spots(problem: IonProblem) -> tuple[list[Candidates], list[str]]:
    """Also returns what was assumed."""
    engine = problem.engine
    beams, assumptions = aim_beams(engine, problem.beams, target_voxels(problem.objectives))
    voxel_mm = max(engine.patient.grid.spacing_mm)
    candidates = [place_spots(engine.machine, beam, problem.spots, voxel_mm) for beam in beams]
    limit_spots(sum(c.count for c in candidates), "Raise the spot spacings, or use fewer beams.")
    return candidates, assumptions


def for_simulation(problem: IonProblem, candidates: Sequence[Candidates]) -> Spots:
    beams = [one.beam(np.ones(one.count)) for one in candidates]
    return Spots([problem.patient] * len(beams), problem.engine.machine, beams)


def plan_of(
    problem: IonProblem, candidates: Sequence[Candidates], metersets: FloatArray
) -> IonPlan:
    parts = np.split(metersets, np.cumsum([c.count for c in candidates])[:-1])
    return IonPlan(
        tuple(c.beam(part) for c, part in zip(candidates, parts, strict=True)), problem.fractions
    )


def deliverable(
    problem: IonProblem, candidates: Sequence[Candidates], metersets: FloatArray
) -> tuple[IonPlan, list[str]]:
    """In the order of delivery, and without empty beams, which the notes name."""
    require_spots(metersets, problem.spots.min_mu)
    beams = plan_of(problem, candidates, metersets).beams
    notes = [
        f"Beam {number} was left out, since the optimiser gave it no spot."
        for number, beam in enumerate(beams, 1)
        if not beam.layers
    ]
    return IonPlan(tuple(in_delivery_order(b) for b in beams if b.layers), problem.fractions), notes
