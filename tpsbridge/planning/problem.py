"""From a protocol and a patient to the problem that a method solves."""

import itertools
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from tpsbridge.case.anatomy import Anatomy
from tpsbridge.case.model import Case
from tpsbridge.dicom.read.structures import NO_VOLUME
from tpsbridge.equipment.catalogue import Equipment
from tpsbridge.planning import cautions
from tpsbridge.planning.objectives import Regions, default_objectives, engine_objectives
from tpsbridge.protocol.dose_keys import MONTE_CARLO, PENCIL_BEAM, Dose, Robustness
from tpsbridge.protocol.goals import Goal
from tpsbridge.protocol.methods import ArcMethod, FullItp, Impt, can_be_robust, simulates
from tpsbridge.protocol.schema import DEFAULT_RBE, Arc, Beam, Protocol
from tpsengine.dose.monte_carlo.simulation import Effort
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.photons.engine import PhotonEngine
from tpsengine.dose.scenarios import scenarios_of
from tpsengine.errors import InputError
from tpsengine.geometry.grid import vector
from tpsengine.geometry.margins import interpolated_from
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.linacs.model import Linac
from tpsengine.methods.problem import (
    ArcRequest,
    BeamRequest,
    DoseBound,
    IonProblem,
    PhotonProblem,
    SpotSettings,
)
from tpsengine.notes import Caution
from tpsengine.optimisation.objectives import Objective
from tpsengine.plans.aim import Aim

_Aimed = TypeVar("_Aimed", Beam, Arc)


def pose(
    case: Case, protocol: Protocol, goals: list[Goal], equipment: Equipment, anatomy: Anatomy
) -> tuple[Protocol, IonProblem | PhotonProblem, list[str]]:
    """The protocol with its defaults filled in, the problem that it poses, and any assumptions."""
    regions, target, notes = Regions(anatomy), protocol.prescription.roi, list[str]()
    require_volume(target, anatomy)
    if not regions.volume_cc(target):
        raise InputError(
            f'The target "{target}" lies outside the outline "{anatomy.outline.name}" or the CT.'
        )
    require_judgeable(goals, regions)
    notes += cautions.about_prescription(
        protocol.prescription.dose_gy, protocol.prescription.fractions
    )
    for goal in goals:
        if (
            not (protocol.objectives or goal.upper)
            and goal.dose_gy > 3 * protocol.prescription.dose_gy
        ):
            raise InputError(
                f'The goal "{goal.text}" asks for over three times the prescription. Check both.'
            )
        if (
            goal.metric == "dose"
            and goal.volume_unit == "cc"
            and goal.volume > regions.volume_cc(goal.roi)
        ):
            notes.append(
                Caution(f'The ROI of "{goal.text}" is smaller than that volume, which gives 0 Gy.')
            )
    named = [target, *(goal.roi for goal in goals), *(one.roi for one in protocol.objectives)]
    excluded = [name for one in protocol.objectives for name in one.exclude]
    notes += anatomy.names.notes([*named, *excluded, *filter(None, [protocol.outline])])
    notes += map(Caution, regions.outside_notes(named))
    wanted = protocol.objectives
    if not wanted:
        wanted = default_objectives(protocol.prescription, goals, regions)
        notes.append(
            "The protocol has no objectives, so they were derived from its prescription and goals."
        )
    objectives = engine_objectives(wanted, regions)

    low, high = anatomy.find(target).shape.bounds_mm
    centre = vector(np.round((low + high) / 2, 1))

    def centred(one: _Aimed) -> _Aimed:
        return one.model_copy(
            update={"isocenter_mm": vector(np.round(one.isocenter_mm or centre, 4))}
        )

    def aim(one: Beam | Arc, gantry_deg: float) -> Aim:
        return Aim(gantry_deg, one.couch, one.isocenter_mm or centre, case.patient_position)

    arcs = tuple(map(centred, protocol.arcs))
    beams = tuple(map(centred, protocol.beams or [Beam(gantry=0)] * (not arcs)))
    rbe = protocol.rbe or DEFAULT_RBE[protocol.particle]
    machine, spots = equipment.machine, protocol.spots
    errors, dose = _errors(protocol, notes), _dose(protocol, notes)
    requests = tuple(BeamRequest(aim(one, one.gantry), one.range_shifter) for one in beams)
    course = objectives, protocol.prescription.fractions, rbe, protocol.seed
    problem: IonProblem | PhotonProblem
    if isinstance(machine, Linac):
        problem = PhotonProblem(PhotonEngine(anatomy.patient, machine), requests, *course)
    else:
        spots = spots.model_copy(update={"min_mu": _least_mu(spots.min_mu, machine)})
        sought = errors.model_dump(exclude={"optimise"}) if errors and errors.optimise else {}
        settings = SpotSettings(**dict(spots), **sought)
        problem = IonProblem(
            PencilBeam(anatomy.patient, machine),
            requests,
            settings,
            *course,
            arcs=tuple(
                ArcRequest(
                    tuple(aim(one, g) for g in one.gantry_angles),
                    one.direction == "cw",
                    one.range_shifter,
                )
                for one in arcs
            ),
            bounds=_compatible(tuple(_bounds(protocol, regions))),
            scenarios=scenarios_of(settings.setup_mm, settings.range_percent),
            simulated=dose.is_simulated,
        )
    prescription = protocol.prescription.model_copy(update={"roi": anatomy.find(target).name})
    filled = {
        "prescription": prescription,
        "rbe": rbe,
        "beams": beams,
        "arcs": arcs,
        "spots": spots,
        "objectives": wanted,
        "dose": dose,
        "robustness": errors,
    }
    return protocol.model_copy(update=filled), problem, notes


def _least_mu(asked: float | None, machine: Machine) -> float:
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
    wanted, able = errors.optimise is not False, can_be_robust(protocol.method)
    if wanted and not able:
        name = protocol.method.name + " on a Monte Carlo matrix" * isinstance(protocol.method, Impt)
        notes.append(
            Caution(
                f"The method {name} cannot optimise robustly, so robustness was only evaluated."
            )
        )
    return errors.model_copy(update={"optimise": wanted and able})


def _dose(protocol: Protocol, notes: list[str]) -> Dose:
    """With its engine settled."""
    simulated = protocol.dose.is_simulated or simulates(protocol.method)
    if simulated and isinstance(protocol.method, ArcMethod | FullItp):
        notes.append(
            "The plan was optimised on the pencil beam. Only its final dose is Monte Carlo."
        )
    return protocol.dose.model_copy(update={"engine": MONTE_CARLO if simulated else PENCIL_BEAM})


def effort_of(dose: Dose, seed: int) -> Effort | None:
    percent = dose.uncertainty_percent
    return Effort(dose.protons, percent and percent / 100, seed) if dose.is_simulated else None


def _bounds(protocol: Protocol, regions: Regions) -> Iterator[DoseBound]:
    """They hold in every voxel from which an ROI's dose is interpolated, and so all through it."""
    for one in protocol.method.dose_bounds if isinstance(protocol.method, ArcMethod) else ():
        if not regions.volume_cc(one.roi):
            raise InputError(f'ROI "{one.roi}" of dose_bounds has no volume inside the outline.')
        patient = regions.anatomy.patient
        corners = interpolated_from(regions.anatomy.find(one.roi).shape, patient.grid)
        voxels = np.flatnonzero(corners.ravel()[patient.voxels])
        for kind, dose_gy in (("min", one.min_gy), ("max", one.max_gy)):
            if dose_gy:
                volumes = np.full(len(voxels), 1 / len(voxels))
                yield DoseBound(one.roi, Objective(kind, voxels, volumes, dose_gy, 1.0))


def _compatible(bounds: tuple[DoseBound, ...]) -> tuple[DoseBound, ...]:
    for low, high in itertools.permutations(bounds, 2):
        if (
            (low.limit.kind, high.limit.kind) == ("min", "max")
            and low.limit.dose_gy >= high.limit.dose_gy
            and np.isin(low.limit.voxels, high.limit.voxels).any()
        ):
            raise InputError(
                f'dose_bounds ask for at least {low.limit.dose_gy:g} Gy in "{low.name}" and at '
                f'most {high.limit.dose_gy:g} Gy in "{high.name}", but the two share voxels of the '
                "dose grid. Widen the bounds, or lower grid_mm if the ROIs do not touch."
            )
    return bounds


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
