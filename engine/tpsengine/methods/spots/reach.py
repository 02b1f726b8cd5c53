"""Whether the beams can reach the target, and with which range shifter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.pencil_beam.view import View, beam_frame, view_patient
from tpsengine.errors import InputError
from tpsengine.machines.ions.model import Machine, RangeShifter
from tpsengine.machines.ions.pencil import pencil_at
from tpsengine.methods.problem import BeamRequest
from tpsengine.methods.targets import MAY_BE_MISSED, OutOfReachError
from tpsengine.notes import Caution
from tpsengine.patient.model import Patient
from tpsengine.plans.aim import Aim, ShifterSetting

_SLACK_MM = 2.0  # a Bragg peak still serves this far beside its top
_WORTH_A_SHIFTER = 0.005  # of the target
_SNOUT_BORDER_MM = 40.0  # how far the shifter's holder is taken to stand out beside the field


@dataclass(frozen=True, eq=False)
class AimedBeam:
    aim: Aim
    target: View  # all of the target's voxels, in order
    reached: BoolArray  # which of them
    reach: str  # in words


def aim_beams(
    engine: PencilBeam, requests: Sequence[BeamRequest], target: IntArray, *, optional: bool = False
) -> tuple[list[AimedBeam], list[str]]:
    """Settle each beam's shifter. Also returns what was assumed.

    `optional` directions are a menu and no demand, so useless ones are left out.
    """
    only_target = engine.patient.subset(target)
    beams, notes, refusals = [], list[str](), []
    for number, request in enumerate(requests, 1):
        angles = f"gantry {request.aim.gantry_deg:g}°, couch {request.aim.couch_deg:g}°"
        name = f"The beam at {angles}" if optional else f"Beam {number} ({angles})"
        try:
            beam = aim_beam(engine, only_target, request, name)
        except OutOfReachError as refusal:
            if not optional:
                raise
            refusals.append(refusal)
            continue
        beams.append(beam)
        if (share := beam.reached.mean()) < 1 - MAY_BE_MISSED and not optional:
            notes.append(Caution(f"{beam.reach} It reaches {100 * share:.0f} % of the target."))
        if beam.aim.shifter and request.range_shifter == "auto" and not optional:
            chosen = beam.aim.shifter.shifter.id
            notes.append(f'{name} got range shifter "{chosen}" to reach the shallow target.')
    if not beams:
        raise refusals[0]
    if refusals:
        notes.append(f"{len(refusals)} direction(s) are out of the machine's reach, and left out.")
    require_reach(beams, engine.machine)
    return beams, notes


def require_reach(beams: Sequence[AimedBeam], machine: Machine) -> None:
    reached = np.logical_or.reduce([beam.reached for beam in beams])
    if reached.mean() < 1 - MAY_BE_MISSED:
        missed = f"{100 * (1 - reached.mean()):.0f} % of the target cannot be reached."
        raise InputError(" ".join([missed, *(b.reach for b in beams[:6]), _advice(machine)]))


def aim_beam(engine: PencilBeam, target: Patient, request: BeamRequest, name: str) -> AimedBeam:
    machine, aim = engine.machine, request.aim
    options = shifter_options(machine, request.range_shifter, name)
    if not machine.can_turn_to(aim.gantry_deg, aim.couch_deg):
        (g0, g1), (c0, c1) = machine.gantry_range_deg, machine.couch_range_deg
        raise OutOfReachError(
            f'{name} is out of reach of machine "{machine.name}", whose gantry turns from '
            f"{g0:g} to {g1:g}° and whose couch from {c0:g} to {c1:g}°."
        )
    view = view_patient(target, machine, aim, (np.full(2, -np.inf), np.full(2, np.inf)))
    in_field = (np.abs(view.fan_mm[:2].T) <= np.array(machine.field_mm) / 2).all(axis=1)
    depth = view.mean_depth_mm
    served = [in_field & _in_range(machine, option, depth) for option in options]
    enough = max(mask.mean() for mask in served) * (1 - _WORTH_A_SHIFTER)
    shifter, reached = next(
        pair for pair in zip(options, served, strict=True) if pair[1].mean() >= enough
    )
    reach = f"{name}: {_why_missed(machine, shifter, depth, in_field)}."
    if not reached.any():
        raise OutOfReachError(f"The target cannot be reached. {reach} {_advice(machine)}")
    if shifter:
        aim = replace(aim, shifter=place_shifter(engine, aim, shifter, view.fan_mm, name))
    return AimedBeam(aim, view, reached, reach)


def shifter_options(machine: Machine, wanted: str, name: str) -> list[RangeShifter | None]:
    if wanted == "none":
        return [None]
    if wanted == "auto":
        return [None, *sorted(machine.range_shifters, key=lambda shifter: shifter.wet_mm)]
    for shifter in machine.range_shifters:
        if shifter.id == wanted:
            return [shifter]
    known = ", ".join(["auto", "none", *(shifter.id for shifter in machine.range_shifters)])
    raise InputError(
        f'{name} asks for range shifter "{wanted}", which machine "{machine.name}" does not have. '
        f"Choose from: {known}."
    )


def _peak_span_mm(machine: Machine, shifter: RangeShifter | None) -> tuple[float, float]:
    wet = shifter.wet_mm if shifter else 0.0
    lowest, highest = (pencil_at(machine, machine.energies[i].nominal_mev) for i in (0, -1))
    return lowest.peak_mm - wet, highest.peak_mm - wet


def _in_range(machine: Machine, shifter: RangeShifter | None, depth_mm: FloatArray) -> BoolArray:
    least, most = _peak_span_mm(machine, shifter)
    return (depth_mm >= least - _SLACK_MM) & (depth_mm <= most + _SLACK_MM)


def _why_missed(
    machine: Machine, shifter: RangeShifter | None, depth_mm: FloatArray, in_field: BoolArray
) -> str:
    least, most = _peak_span_mm(machine, shifter)
    device = f'range shifter "{shifter.id}"' if shifter else "no range shifter"
    reason = (
        f"the target lies {depth_mm.min():.0f} to {depth_mm.max():.0f} mm deep in water, and with "
        f"{device} the Bragg peaks reach from {max(least, 0):.0f} to {most:.0f} mm"
    )
    if not in_field.all():
        width, height = machine.field_mm
        reason += (
            f"; {100 * (1 - in_field.mean()):.0f} % is outside the {width:g} x {height:g} mm field"
        )
    return reason


def _advice(machine: Machine) -> str:
    return (
        f'Change the beams, their range_shifter or isocenter_mm, or the machine ("{machine.name}").'
    )


def place_shifter(
    engine: PencilBeam, aim: Aim, shifter: RangeShifter, target_fan_mm: FloatArray, name: str
) -> ShifterSetting:
    """As close as the machine's air gap allows, since the spots widen across the gap."""
    machine = engine.machine
    u, v, z = beam_frame(aim, machine).to_fan(engine.patient.solid_mm)
    (u0, v0), (u1, v1) = target_fan_mm[:2].min(axis=1), target_fan_mm[:2].max(axis=1)
    border = _SNOUT_BORDER_MM
    under = (u > u0 - border) & (u < u1 + border) & (v > v0 - border) & (v < v1 + border)
    skin = -float(z[under].min())
    retracted = machine.nozzle_mm - shifter.thickness_mm
    if skin > retracted:
        raise OutOfReachError(
            f'{name} has no room for range shifter "{shifter.id}": the patient stands {skin:.0f} '
            f"mm from the isocentre, and the shifter at most {retracted:.0f} mm. Move isocenter_mm "
            "towards the nozzle, or change the beam."
        )
    return ShifterSetting(
        shifter, float(np.floor(min(max(skin + machine.air_gap_mm, 0), retracted)))
    )
