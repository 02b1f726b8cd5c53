"""A patient gets the same plan head first and feet first.

Turning the patient end for end turns a beam's spot axes by 180°. The dose model is the same that
way round, but a solver would meet the spots in another order, and end a few percent away.
"""

from dataclasses import replace

from tpsengine.plan import Aim, Beam, Plan
from tpsengine.solvers.problem import Problem, Solution


def as_head_first(problem: Problem) -> Problem:
    """With the spot axes that its beams would have if the patient lay head first."""
    return replace(
        problem,
        beams=tuple(replace(beam, aim=_turned(beam.aim)) for beam in problem.beams),
        arcs=tuple(replace(arc, aims=tuple(map(_turned, arc.aims))) for arc in problem.arcs),
    )


def in_gantry_axes(solution: Solution) -> Solution:
    """The answer to such a problem, with the spot positions that the machine needs."""
    return replace(
        solution,
        plan=_restored_plan(solution.plan),
        fraction_plans=tuple(map(_restored_plan, solution.fraction_plans)),
        front=tuple(map(_restored_plan, solution.front)),
        reference=solution.reference and _restored_plan(solution.reference),
    )


def _turned(aim: Aim) -> Aim:
    return replace(aim, half_turned=aim.patient_position.startswith("FF"))


def _restored_plan(plan: Plan) -> Plan:
    return replace(plan, beams=tuple(map(_restored_beam, plan.beams)))


def _restored_beam(beam: Beam) -> Beam:
    if not beam.aim.half_turned:
        return beam
    layers = tuple(replace(layer, positions_mm=0 - layer.positions_mm) for layer in beam.layers)
    return Beam(replace(beam.aim, half_turned=False), layers)
