"""From a protocol and a patient to the problem that a method solves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from tpsbridge.case.anatomy import Anatomy
from tpsbridge.dicom.read.structures import NO_VOLUME
from tpsbridge.planning import cautions
from tpsbridge.planning.dose_bounds import dose_bounds
from tpsbridge.planning.engines import effort_of
from tpsbridge.planning.objectives import Regions, default_objectives, engine_objectives
from tpsbridge.planning.own_objectives import CustomObjective, about_own, own_objective
from tpsbridge.planning.setting import Setting
from tpsbridge.protocol.dose_keys import MONTE_CARLO, PENCIL_BEAM, Dose, Robustness
from tpsbridge.protocol.goals import Goal
from tpsbridge.protocol.methods import Impt
from tpsbridge.protocol.schema import DEFAULT_RBE, Arc, Beam, Protocol, goals_of
from tpsengine.arrays import Vector
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.photons.engine import PhotonEngine
from tpsengine.dose.scenarios import scenarios_of
from tpsengine.errors import InputError
from tpsengine.geometry.grid import vector
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.linacs.model import Linac
from tpsengine.methods.problem import (
    ArcRequest,
    BeamRequest,
    IonProblem,
    PhotonProblem,
    SpotSettings,
)
from tpsengine.notes import Caution
from tpsengine.optimisation.objectives import Objective
from tpsengine.plans.aim import Aim

_Aimed = TypeVar("_Aimed", Beam, Arc)


@dataclass(frozen=True)
class Posed:
    setting: Setting
    protocol: Protocol  # with its defaults filled in
    problem: IonProblem | PhotonProblem
    notes: list[str]


def pose(setting: Setting, protocol: Protocol, own: Sequence[CustomObjective] = ()) -> Posed:
    regions, goals = Regions(setting.anatomy), goals_of(protocol)
    _require_plannable(protocol, goals, regions)
    notes = list(_about_demands(protocol, goals, regions))
    filled = _filled(protocol, goals, regions, setting.equipment.machine, notes)
    objectives = list(engine_objectives(filled.objectives, regions))
    for one in own:
        objectives.append(own_objective(one, regions))
        notes += about_own(one, objectives[-1], protocol.prescription.dose_gy)
    return Posed(setting, filled, _problem(setting, filled, tuple(objectives), regions), notes)


def _require_plannable(protocol: Protocol, goals: list[Goal], regions: Regions) -> None:
    target, anatomy = protocol.prescription.roi, regions.anatomy
    require_volume(target, anatomy)
    if not regions.volume_cc(target):
        raise InputError(
            f'The target "{target}" lies outside the outline "{anatomy.outline.name}" or the CT.'
        )
    require_judgeable(goals, regions)
    for goal in (one for one in goals if not (protocol.objectives or one.upper)):
        if goal.dose_gy > 3 * protocol.prescription.dose_gy:
            raise InputError(
                f'The goal "{goal.text}" asks for over three times the prescription. Check both.'
            )


def _about_demands(protocol: Protocol, goals: list[Goal], regions: Regions) -> Iterator[str]:
    asked = protocol.prescription
    yield from cautions.about_prescription(asked.dose_gy, asked.fractions)
    if protocol.particle == "photon" and protocol.rbe not in (None, 1):
        yield Caution(f"The dose of these photons includes an RBE of {protocol.rbe:g}.")
    for goal in (one for one in goals if (one.metric, one.volume_unit) == ("dose", "cc")):
        if goal.volume > regions.volume_cc(goal.roi):
            yield Caution(
                f'The ROI of "{goal.text}" is smaller than that volume, which gives 0 Gy.'
            )
    named = [asked.roi, *(goal.roi for goal in goals), *(one.roi for one in protocol.objectives)]
    excluded = [name for one in protocol.objectives for name in one.exclude]
    yield from regions.anatomy.names.notes([*named, *excluded, *filter(None, [protocol.outline])])
    yield from map(Caution, regions.outside_notes(named))


def _filled(
    protocol: Protocol,
    goals: list[Goal],
    regions: Regions,
    machine: Machine | Linac,
    notes: list[str],
) -> Protocol:
    objectives, spots = protocol.objectives, protocol.spots
    if not objectives:
        objectives = default_objectives(protocol.prescription, goals, regions)
        notes.append(
            "The protocol has no objectives, so they were derived from its prescription and goals."
        )
    if isinstance(machine, Machine):
        spots = spots.model_copy(update={"min_mu": _minimum_mu(spots.min_mu, machine)})
    target = regions.anatomy.find(protocol.prescription.roi)
    low, high = target.shape.bounds_mm
    centre = vector(np.round((low + high) / 2, 1))
    beams = protocol.beams if protocol.beams or protocol.arcs else (Beam(gantry=0),)
    filled = {
        "prescription": protocol.prescription.model_copy(
            update={"roi": regions.anatomy.name_of(target)}
        ),
        "rbe": _rbe(protocol),
        "beams": tuple(_centred(one, centre) for one in beams),
        "arcs": tuple(_centred(one, centre) for one in protocol.arcs),
        "spots": spots,
        "objectives": objectives,
        "robustness": _errors(protocol, notes),
        "dose": _dose(protocol, notes),
    }
    return protocol.model_copy(update=filled)


def _rbe(protocol: Protocol) -> float:
    return protocol.rbe or DEFAULT_RBE[protocol.particle]


def _centred(one: _Aimed, centre_mm: Vector) -> _Aimed:
    isocenter_mm = vector(np.round(one.isocenter_mm or centre_mm, 4))
    return one.model_copy(update={"isocenter_mm": isocenter_mm})


def _problem(
    setting: Setting, filled: Protocol, objectives: tuple[Objective, ...], regions: Regions
) -> IonProblem | PhotonProblem:
    patient, machine = setting.anatomy.patient, setting.equipment.machine
    position, errors = setting.case.patient_position, filled.robustness
    beams = tuple(
        BeamRequest(_aim(one, one.gantry, position), one.range_shifter) for one in filled.beams
    )
    if isinstance(machine, Linac):
        return PhotonProblem(
            engine=PhotonEngine(patient, machine),
            beams=beams,
            objectives=objectives,
            fractions=filled.prescription.fractions,
            rbe=_rbe(filled),
            seed=filled.seed,
        )
    sought = (errors.setup_mm, errors.range_percent) if errors and errors.optimise else (0.0, 0.0)
    spots = filled.spots
    return IonProblem(
        engine=PencilBeam(patient, machine),
        beams=beams,
        objectives=objectives,
        fractions=filled.prescription.fractions,
        rbe=_rbe(filled),
        seed=filled.seed,
        scenarios=scenarios_of(*sought),
        spots=SpotSettings(
            spots.spacing_mm, spots.layer_spacing_mm, spots.margin_mm, spots.min_mu or 0.0, *sought
        ),
        arcs=tuple(_arc(one, position) for one in filled.arcs),
        bounds=dose_bounds(filled, regions),
        effort=effort_of(filled.dose, filled.seed),
    )


def _aim(one: Beam | Arc, gantry_deg: float, position: str) -> Aim:
    assert one.isocenter_mm
    return Aim(gantry_deg, one.couch, one.isocenter_mm, position)


def _arc(arc: Arc, position: str) -> ArcRequest:
    aims = tuple(_aim(arc, angle, position) for angle in arc.gantry_angles)
    return ArcRequest(aims, arc.direction == "cw", arc.range_shifter)


def _minimum_mu(asked: float | None, machine: Machine) -> float:
    if asked is not None and asked < machine.min_mu:
        raise InputError(
            f'spots.min_mu is {asked:g}, but machine "{machine.name}" cannot deliver less than '
            f"{machine.min_mu:g} MU. Raise it, or leave it out."
        )
    return machine.min_mu if asked is None else asked


def _errors(protocol: Protocol, notes: list[str]) -> Robustness | None:
    """With `optimise` settled."""
    if not (errors := protocol.robustness):
        return None
    wanted, able = errors.optimise is not False, protocol.method.robust
    if wanted and not able:
        name = protocol.method.name
        name += " on a Monte Carlo matrix" if isinstance(protocol.method, Impt) else ""
        notes.append(
            Caution(
                f"The method {name} cannot optimise robustly, so robustness was only evaluated."
            )
        )
    return errors.model_copy(update={"optimise": wanted and able})


def _dose(protocol: Protocol, notes: list[str]) -> Dose:
    """With its engine settled."""
    simulated = protocol.dose.is_simulated or protocol.method.simulates
    if simulated and not protocol.method.follows_final_engine:
        notes.append(
            "The plan was optimised on the pencil beam. Only its final dose is Monte Carlo."
        )
    return protocol.dose.model_copy(update={"engine": MONTE_CARLO if simulated else PENCIL_BEAM})


def require_volume(name: str, anatomy: Anatomy) -> None:
    if not anatomy.find(name).shape.encloses_volume:
        raise InputError(f'ROI "{name}" {NO_VOLUME}.')


def require_judgeable(goals: list[Goal], regions: Regions) -> None:
    for goal in goals:
        require_volume(goal.roi, regions.anatomy)
        if goal.upper and regions.share_outside(goal.roi) > 0.5:
            raise InputError(
                f'The goal "{goal.text}" cannot be judged: most of its ROI lies outside the '
                f'outline "{regions.anatomy.outline.name}" or the CT, where no dose is computed.'
            )
