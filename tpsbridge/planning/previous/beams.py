"""A protocol with the beams, isocentres and fractions of a previous plan."""

from collections.abc import Sequence
from typing import Any

from tpsbridge.case.model import Case
from tpsbridge.dicom.read.directions import Direction, planned_fractions, read_directions
from tpsbridge.dicom.read.records import Record
from tpsbridge.planning.previous.frames import matrix_of, moved_point
from tpsbridge.protocol.methods import ArcMethod, Imrt, PhotonKeys, Vmat
from tpsbridge.protocol.schema import Protocol
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.linacs.model import Linac
from tpsengine.notes import Caution

_VMAT_STEPS_DEG, _ION_STEP_DEG = (2.0, 4.0), 5.0
_SHORT_OF_THE_STOP_DEG = 0.1


def fraction_keys(protocol: Protocol, plan: Record, notes: list[str]) -> dict[str, Any]:
    asked, fractions = protocol.prescription, planned_fractions(plan.header)
    if asked.fractions in (None, fractions):
        notes.append(f"The {fractions} fractions are those of the previous plan.")
    else:
        notes.append(
            Caution(
                f"The plan has the previous plan's {fractions} fractions, and not the protocol's "
                f'{asked.fractions}. To keep the protocol\'s, set "previous.fractions: false".'
            )
        )
    return {"prescription": asked.model_dump() | {"fractions": fractions}}


def beam_keys(
    protocol: Protocol, plan: Record, case: Case, machine: Machine | Linac, notes: list[str]
) -> dict[str, Any]:
    """`beams` or `arcs`, and the method that delivers them."""
    directions, matrix = read_directions(plan.header), matrix_of(plan, case, "plan")
    for position in {one.aim.patient_position for one in directions} - {"", case.patient_position}:
        raise InputError(
            f"The previous plan treats the patient {position}, and the CT is "
            f'{case.patient_position}, so its angles mean other directions here. Give "beams".'
        )
    turning = {bool(one.turn_deg) for one in directions}
    if len(turning) > 1:
        raise InputError(
            "The previous plan has both arcs and fixed beams, and a plan here has one kind. Give "
            '"beams" or "arcs" in place of "previous.beams".'
        )
    keys = [_shared_keys(one, matrix, machine, notes) for one in directions]
    method = _method(protocol, notes, has_arcs=True in turning)
    if matrix is not None:
        notes.append(
            "The previous plan's isocentres were moved by the registration. Its angles were kept."
        )
    if True in turning:
        notes.append(f"The {len(keys)} arc(s) and isocentres are those of the previous plan.")
        arcs = [own | _arc(one, machine) for one, own in zip(directions, keys, strict=True)]
        return {"arcs": arcs, "method": method}
    beams = [own | {"gantry": d.aim.gantry_deg} for d, own in zip(directions, keys, strict=True)]
    beams = _distinct(beams)
    notes.append(f"The {len(beams)} beam(s) and isocentres are those of the previous plan.")
    return {"beams": beams, "method": method}


def _distinct(beams: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    return [one for n, one in enumerate(beams) if one not in beams[:n]]


def _shared_keys(
    one: Direction, matrix: FloatArray | None, machine: Machine | Linac, notes: list[str]
) -> dict[str, Any]:
    isocenter_mm = moved_point(one.aim.isocenter_mm, matrix)
    keys: dict[str, Any] = {"couch": one.aim.couch_deg, "isocenter_mm": isocenter_mm}
    if isinstance(machine, Linac):
        energy = one.energy
        if energy and energy not in [own.id for own in machine.energies]:
            notes.append(
                Caution(
                    f'Machine "{machine.name}" lacks the previous plan\'s energy {energy}, so its '
                    f"first, {machine.energies[0].id}, was used."
                )
            )
            energy = None
        return keys | {"collimator": one.collimator_deg, "energy": energy}
    if one.shifter_id in [shifter.id for shifter in machine.range_shifters]:
        return keys | {"range_shifter": one.shifter_id}
    if one.shifter_id:
        notes.append(
            f'Machine "{machine.name}" lacks the previous plan\'s range shifter '
            f'"{one.shifter_id}". It uses one of its own where the target needs it.'
        )
    return keys


def _arc(one: Direction, machine: Machine | Linac) -> dict[str, Any]:
    start_deg, turn_deg, sense = one.aim.gantry_deg, one.turn_deg, 1 if one.turn_deg > 0 else -1
    if isinstance(machine, Linac):
        step_deg = min(max(round(one.step_deg), _VMAT_STEPS_DEG[0]), _VMAT_STEPS_DEG[1])
        if abs(turn_deg) == 360:
            start_deg += sense * _SHORT_OF_THE_STOP_DEG
            turn_deg -= 2 * sense * _SHORT_OF_THE_STOP_DEG
    else:  # A photon arc's steps would be far too many layers.
        is_ion = one.energy is None and one.collimator_deg is None
        step_deg = min(max(round(one.step_deg, 4), 0.5), 90) if is_ion else _ION_STEP_DEG
    if abs(turn_deg) > 360:
        raise InputError('The previous plan has an arc of more than one turn. Give "arcs".')
    return {
        "start": start_deg % 360,
        "stop": (start_deg + turn_deg) % 360,
        "step": step_deg,
        "direction": "cw" if sense > 0 else "cc",
    }


def _method(protocol: Protocol, notes: list[str], *, has_arcs: bool) -> Any:
    """Photons follow the plan's technique, so that one protocol serves both."""
    method, kind = protocol.method, "arcs" if has_arcs else "fixed beams"
    if isinstance(method, ArcMethod | Vmat) == has_arcs:
        return method
    other = Vmat if has_arcs else Imrt
    options = method.model_dump(exclude_defaults=True)
    if not (isinstance(method, PhotonKeys) and options.keys() <= other.model_fields.keys()):
        raise InputError(
            f"The previous plan has {kind}, which the method {method.name} with its options does "
            'not plan. Change the method, or give "beams" or "arcs" in place of "previous.beams".'
        )
    notes.append(f"The previous plan has {kind}, so the method is {other().name}.")
    return other(**options)
