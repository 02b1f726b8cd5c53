"""From a protocol and a patient to the problem that a method solves."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from tpsbridge.case.anatomy import Anatomy
from tpsbridge.case.directive import Directive, require_rois
from tpsbridge.dicom.read.structures import NO_VOLUME
from tpsbridge.planning import cautions
from tpsbridge.planning.aims import aims_of, is_pursuing
from tpsbridge.planning.biology import Model, let_objectives, model_of
from tpsbridge.planning.dose_bounds import dose_bounds
from tpsbridge.planning.engines import effort_of, photon_engine_name
from tpsbridge.planning.levels import Level
from tpsbridge.planning.own_objectives import CustomObjective
from tpsbridge.planning.previous.given import Given
from tpsbridge.planning.previous.use import Use, use_of
from tpsbridge.planning.setting import Setting
from tpsbridge.planning.shares import Shares
from tpsbridge.protocol.dose_keys import COLLAPSED_CONE, MONTE_CARLO, PENCIL_BEAM, Dose, Robustness
from tpsbridge.protocol.methods import Impt, Vmat
from tpsbridge.protocol.schema import DEFAULT_RBE, Protocol
from tpsbridge.protocol.sections import Arc, Beam
from tpsengine.arrays import Vector
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.photons.pencil_beam import PhotonPencil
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
    levels: Sequence[Level]
    notes: list[str]
    model: Model | None = None  # of the RBE
    previous: Use | None = None


def pose(setting: Setting, own: Sequence[CustomObjective] = ()) -> Posed:
    shares, directive = Shares(setting.anatomy), setting.directive
    _require_plannable(directive, shares)
    previous = use_of(setting.earlier, shares)
    given = previous.given if previous else None
    _require_within_reach(directive, given)
    notes = list(_about_demands(directive, shares))
    filled = _filled(directive.protocol, shares, setting.equipment.machine, notes)
    aims = aims_of(filled, directive, shares, own, previous)
    filled, fractions = filled.model_copy(update=aims.keys), filled.prescription.known_fractions
    for level in (one for one in aims.levels if not one.implied_by):
        notes += cautions.about_prescription(level.dose_gy, fractions)
    problem = replace(
        _problem(setting, filled, aims.objectives, shares),
        goals=aims.goals,
        normalisation=aims.normalisation,
        given=given.whole if given else None,
    )
    model, fraction_gy = None, aims.levels[0].dose_gy / fractions
    if filled.biology:
        model = model_of(filled.biology, setting.equipment.machine, shares, fraction_gy)
    if isinstance(problem, IonProblem):
        problem = replace(
            problem,
            response=model.response if model else None,
            let_objectives=let_objectives(filled.let_objectives, shares),
            earlier=setting.earlier.spots if setting.earlier else None,
        )
    notes += [*aims.notes, *(previous.notes if previous else ())]
    return Posed(setting, filled, problem, aims.levels, notes, model, previous)


def _require_plannable(directive: Directive, shares: Shares) -> None:
    protocol, anatomy = directive.protocol, shares.anatomy
    require_rois(directive.names, anatomy.find)
    for target in (one.roi for one in protocol.prescription.every_level):
        require_volume(target, anatomy)
        if not shares.volume_cc(target):
            raise InputError(
                f'The target "{target}" lies outside the external contour '
                f'"{anatomy.outline.name}" or the CT.'
            )
    require_judgeable(directive, shares)


def _require_within_reach(directive: Directive, given: Given | None) -> None:
    protocol, goals = directive.protocol, directive.goals
    top_gy = max(one.dose_gy for one in protocol.prescription.every_level)
    for goal in (given.open_goals(goals) if given else goals) if is_pursuing(protocol) else ():
        if goal.wants_dose and goal.dose_gy > 3 * top_gy:
            raise InputError(
                f'The goal "{goal.text}" asks for over three times the prescription. Check both.'
            )


def _about_demands(directive: Directive, shares: Shares) -> Iterator[str]:
    protocol, asked = directive.protocol, directive.protocol.prescription
    if protocol.particle == "photon" and protocol.rbe not in (None, 1):
        yield Caution(f"The dose of these photons includes an RBE of {protocol.rbe:g}.")
    if protocol.let_objectives and (
        protocol.angle_search or getattr(protocol.method, "pareto_points", None)
    ):
        yield "The LET objectives shaped the weights, but had no say in which plan was chosen."
    for goal in (one for one in directive.goals if (one.metric, one.volume_unit) == ("dose", "cc")):
        if goal.volume > shares.volume_cc(goal.roi):
            outcome = "the maximum dose" if goal.cold else "0 Gy"
            yield Caution(
                f'The ROI of "{goal.text}" is smaller than that volume, which gives {outcome}.'
            )
    used = [one.roi for one in asked.every_level] + [goal.roi for goal in directive.goals]
    used += [roi for risk in directive.risks for roi in risk.rois]
    used += [one.roi for one in protocol.objectives + protocol.extra_objectives]
    yield from shares.anatomy.names.notes([*directive.names, *filter(None, [protocol.outline])])
    yield from map(Caution, shares.outside_notes(used))


def _filled(
    protocol: Protocol, shares: Shares, machine: Machine | Linac, notes: list[str]
) -> Protocol:
    """But for its objectives."""
    spots = protocol.spots
    if isinstance(machine, Machine):
        spots = spots.model_copy(update={"min_mu": _minimum_mu(spots.min_mu, machine)})
    target = shares.anatomy.find(protocol.prescription.roi)
    shapes = (shares.anatomy.find(one.roi).shape for one in protocol.prescription.every_level)
    corners = np.concatenate([shape.bounds_mm for shape in shapes])
    centre = vector(np.round((corners.min(axis=0) + corners.max(axis=0)) / 2, 1))
    beams = protocol.beams if protocol.beams or protocol.arcs else (Beam(gantry=0),)
    filled = {
        "prescription": protocol.prescription.model_copy(
            update={"roi": shares.anatomy.name_of(target)}
        ),
        "rbe": None if protocol.biology else _rbe(protocol),
        "beams": tuple(_centred(one, centre) for one in beams),
        "arcs": tuple(_centred(one, centre) for one in protocol.arcs),
        "spots": spots,
        "robustness": _errors(protocol, notes),
        "dose": _dose(protocol, machine, notes),
    }
    return protocol.model_copy(update=filled)


def _rbe(protocol: Protocol) -> float:
    return 1.0 if protocol.biology else protocol.rbe or DEFAULT_RBE[protocol.particle]


def _centred(one: _Aimed, centre_mm: Vector) -> _Aimed:
    isocenter_mm = vector(np.round(one.isocenter_mm or centre_mm, 4))
    return one.model_copy(update={"isocenter_mm": isocenter_mm})


def _problem(
    setting: Setting, filled: Protocol, objectives: tuple[Objective, ...], shares: Shares
) -> IonProblem | PhotonProblem:
    patient, machine = setting.anatomy.patient, setting.equipment.machine
    position, errors = setting.case.patient_position, filled.robustness
    beams = tuple(
        BeamRequest(
            _aim(one, one.gantry, position), one.range_shifter, one.collimator or 0.0, one.energy
        )
        for one in filled.beams
    )
    arcs = tuple(_arc(one, position) for one in filled.arcs)
    if isinstance(machine, Linac):
        return PhotonProblem(
            engine=PhotonPencil(patient, machine),
            with_cones=filled.dose.engine == COLLAPSED_CONE,
            beams=beams,
            arcs=arcs,
            objectives=objectives,
            fractions=filled.prescription.known_fractions,
            rbe=_rbe(filled),
            seed=filled.seed,
        )
    sought = (errors.setup_mm, errors.range_percent) if errors and errors.optimise else (0.0, 0.0)
    spots = filled.spots
    return IonProblem(
        engine=PencilBeam(patient, machine),
        beams=beams,
        objectives=objectives,
        fractions=filled.prescription.known_fractions,
        rbe=_rbe(filled),
        seed=filled.seed,
        scenarios=scenarios_of(*sought),
        spots=SpotSettings(
            spots.spacing_mm, spots.layer_spacing_mm, spots.margin_mm, spots.min_mu or 0.0, *sought
        ),
        arcs=arcs,
        bounds=dose_bounds(filled, shares),
        effort=effort_of(filled.dose, filled.seed),
    )


def _aim(one: Beam | Arc, gantry_deg: float, position: str) -> Aim:
    assert one.isocenter_mm
    return Aim(gantry_deg, one.couch, one.isocenter_mm, position)


def _arc(arc: Arc, position: str) -> ArcRequest:
    aims = tuple(_aim(arc, angle, position) for angle in arc.gantry_angles)
    return ArcRequest(
        aims, arc.direction == "cw", arc.range_shifter, arc.collimator or 0.0, arc.energy
    )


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


def _dose(protocol: Protocol, machine: Machine | Linac, notes: list[str]) -> Dose:
    """With its engine settled."""
    if isinstance(machine, Linac):
        asked = COLLAPSED_CONE if isinstance(protocol.method, Vmat) else protocol.dose.engine
        return protocol.dose.model_copy(update={"engine": photon_engine_name(asked, machine)})
    simulated = protocol.dose.is_simulated or protocol.method.simulates
    if simulated and not protocol.method.follows_final_engine:
        notes.append(
            "The plan was optimised on the pencil beam. Only its final dose is Monte Carlo."
        )
    return protocol.dose.model_copy(update={"engine": MONTE_CARLO if simulated else PENCIL_BEAM})


def require_volume(name: str, anatomy: Anatomy) -> None:
    if not anatomy.find(name).shape.encloses_volume:
        raise InputError(f'ROI "{name}" {NO_VOLUME}.')


def require_judgeable(directive: Directive, shares: Shares) -> None:
    for risk, roi in ((one, roi) for one in directive.risks for roi in one.rois):
        require_volume(roi, shares.anatomy)
        if shares.share_outside(roi) > 0.5:
            raise InputError(
                f'The NTCP of {risk.model.name} cannot be judged: most of "{roi}" lies outside '
                "the external contour or the CT, where no dose is computed."
            )
    for goal in directive.goals:
        require_volume(goal.roi, shares.anatomy)
        if not goal.wants_dose and shares.share_outside(goal.roi) > 0.5:
            raise InputError(
                f'The goal "{goal.text}" cannot be judged: most of its ROI lies outside the '
                f'external contour "{shares.anatomy.outline.name}" or the CT, where no dose is '
                "computed."
            )
