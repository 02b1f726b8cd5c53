"""A patient gets the same plan head first and feet first.

Turning the patient end for end turns a beam's spot axes by 180°. The dose model is the same that
way round, but a solver would meet the spots in another order, and end a few percent away.
"""

from dataclasses import replace
from typing import Any

from tpsengine.methods.problem import IonProblem, PhotonProblem, Solution
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import Beam
from tpsengine.plans.photons import PhotonBeam, Segment


def as_head_first(problem: IonProblem | PhotonProblem) -> Any:
    """With the axes that its beams would have if the patient lay head first."""
    beams = tuple(replace(beam, aim=_turned(beam.aim)) for beam in problem.beams)
    if isinstance(problem, PhotonProblem):
        return replace(problem, beams=beams)
    arcs = tuple(replace(arc, aims=tuple(map(_turned, arc.aims))) for arc in problem.arcs)
    return replace(problem, beams=beams, arcs=arcs)


def in_gantry_axes(solution: Solution[Any]) -> Solution[Any]:
    """The answer to such a problem, with the positions that the machine needs."""
    return replace(
        solution,
        plan=_restored_plan(solution.plan),
        fraction_plans=tuple(map(_restored_plan, solution.fraction_plans)),
        front=tuple(map(_restored_plan, solution.front)),
        reference=solution.reference and _restored_plan(solution.reference),
    )


def _turned(aim: Aim) -> Aim:
    return replace(aim, half_turned=aim.patient_position.startswith("FF"))


def _restored_plan(plan: Any) -> Any:
    return replace(plan, beams=tuple(map(_restored_beam, plan.beams)))


def _restored_beam(beam: Beam | PhotonBeam) -> Beam | PhotonBeam:
    if not beam.aim.half_turned:
        return beam
    aim = replace(beam.aim, half_turned=False)
    if isinstance(beam, PhotonBeam):
        segments = (
            Segment(0 - one.leaves_mm[::-1, ::-1], 0 - one.jaws_mm[:, ::-1], one.mu)
            for one in beam.segments
        )
        return PhotonBeam(aim, 0 - beam.leaf_edges_mm[::-1], tuple(segments))
    layers = tuple(replace(layer, positions_mm=0 - layer.positions_mm) for layer in beam.layers)
    return Beam(aim, layers)
