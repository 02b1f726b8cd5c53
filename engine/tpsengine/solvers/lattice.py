"""What the methods share that weigh a lattice of spots on fixed beams."""

from collections.abc import Sequence

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.delivery.least_mu import require_spots
from tpsengine.delivery.scan_path import in_delivery_order
from tpsengine.dose.influence import Candidates
from tpsengine.dose.monte_carlo.spots import Spots
from tpsengine.plan import Plan, limit_spots
from tpsengine.solvers.aiming import aim_beams, target_voxels
from tpsengine.solvers.placement import place_spots
from tpsengine.solvers.problem import Problem


def lay_spots(problem: Problem) -> tuple[list[Candidates], list[str]]:
    """Also returns what was assumed."""
    engine = problem.engine
    beams, assumptions = aim_beams(engine, problem.beams, target_voxels(problem.objectives))
    voxel_mm = max(engine.patient.grid.spacing_mm)
    candidates = [place_spots(engine.machine, beam, problem.spots, voxel_mm) for beam in beams]
    limit_spots(sum(c.count for c in candidates), "Raise the spot spacings, or use fewer beams.")
    return candidates, assumptions


def for_simulation(problem: Problem, candidates: Sequence[Candidates]) -> Spots:
    beams = [one.beam(np.ones(one.count)) for one in candidates]
    return Spots([problem.engine.patient] * len(beams), problem.engine.machine, beams)


def plan_of(problem: Problem, candidates: Sequence[Candidates], metersets: FloatArray) -> Plan:
    parts = np.split(metersets, np.cumsum([c.count for c in candidates])[:-1])
    return Plan(
        tuple(c.beam(part) for c, part in zip(candidates, parts, strict=True)), problem.fractions
    )


def deliverable(
    problem: Problem, candidates: Sequence[Candidates], metersets: FloatArray
) -> tuple[Plan, list[str]]:
    """In the order of delivery, and without empty beams, which the notes name."""
    require_spots(metersets, problem.spots.min_mu)
    beams = plan_of(problem, candidates, metersets).beams
    notes = [
        f"Beam {number} was left out, since the optimiser gave it no spot."
        for number, beam in enumerate(beams, 1)
        if not beam.layers
    ]
    return Plan(tuple(in_delivery_order(b) for b in beams if b.layers), problem.fractions), notes
