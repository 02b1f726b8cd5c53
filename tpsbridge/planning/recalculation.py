"""From a case and an existing plan to its dose and its report."""

import os
from io import BytesIO

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.arguments import require_type
from tpsbridge.case.anatomy import build_anatomy
from tpsbridge.case.model import Case
from tpsbridge.dicom.read.ion_plan import plan_particle
from tpsbridge.dicom.read.stated_doses import read_stated_doses
from tpsbridge.dicom.values import items, read_dataset, reading, text
from tpsbridge.dicom.write.plans import Target
from tpsbridge.equipment.catalogue import load_equipment, on_disk
from tpsbridge.planning.export import engine_for, read_plan
from tpsbridge.planning.judgement import Delivery, judge
from tpsbridge.planning.objectives import Regions
from tpsbridge.planning.problem import effort_of, require_judgeable, require_volume
from tpsbridge.planning.stopwatch import Stopwatch
from tpsbridge.planning.targets import Targets, drawn_targets, planned_targets
from tpsbridge.protocol.dose_options import DoseOptions, settle
from tpsbridge.protocol.schema import DEFAULT_RBE, GENERIC, Protocol, goals_of
from tpsbridge.result.model import Result
from tpsbridge.text.sources import Choice, Source, as_name, read_source
from tpsengine.dose.final import FinalDose
from tpsengine.errors import InputError
from tpsengine.notes import Caution
from tpsengine.parallel import computing
from tpsengine.progress import Progress


def recompute(
    case: Case,
    plan: str | os.PathLike[str],
    *,
    machine: str | os.PathLike[str],
    ct_calibration: str | os.PathLike[str] = GENERIC,
    grid_mm: float | None = None,
    rbe: float | None = None,
    outline: str | None = None,
    protocol: Protocol | None = None,
    engine: str | None = None,
    protons: int | None = None,
    uncertainty_percent: float | None = None,
    seed: int | None = None,
    setup_mm: float | None = None,
    range_percent: float | None = None,
    progress: Progress | None = None,
) -> Result:
    """The dose of an existing RT Plan or RT Ion Plan file on a given machine.

    `engine` is "pencil-beam" or "monte-carlo". `setup_mm` and `range_percent` evaluate robustness.
    A `protocol` gives its overrides, aliases, prescription and goals, and its outline, dose, seed
    and robustness unless they are given here.
    """
    require_type(case, Case, "read_case(path)")
    choices = on_disk(as_name(machine), as_name(ct_calibration))
    options = DoseOptions(
        grid_mm=grid_mm,
        rbe=rbe,
        outline=outline,
        engine=engine,
        protons=protons,
        uncertainty_percent=uncertainty_percent,
        seed=seed,
        setup_mm=setup_mm,
        range_percent=range_percent,
    )
    return recompute_with(case, read_source(plan, "plan"), *choices, options, protocol, progress)


def recompute_with(
    case: Case,
    source: Source,
    machine: Choice,
    calibration: Choice,
    options: DoseOptions,
    protocol: Protocol | None,
    progress: Progress | None,
) -> Result:
    """`recompute`, with the files that the caller found."""
    settled = settle(options, protocol)
    if protocol:
        case.require_structures()
    watch = Stopwatch(progress, case.reading_s)
    with computing(watch.compiling):
        watch("Preparing", 0.0)
        with reading(f'The plan "{source.name}"'):
            dataset = read_dataset(BytesIO(source.data), pixels=False)
            particle = plan_particle(dataset).name
        if settled.dose.is_simulated and particle != "proton":
            raise InputError(f"Monte Carlo simulates only protons, and this is a {particle} plan.")
        equipment = load_equipment(particle, machine, calibration)
        with reading(f'The plan "{source.name}"'):
            read = read_plan(dataset, equipment.machine, case.patient_position)
            notes = [*read.assumptions, *_check_belonging(dataset, case)]
            beam_numbers, own = (
                tuple(one.number for one in read.sources),
                _refers_to_structures(dataset, case),
            )
            stated = read_stated_doses(dataset, read.plan.fractions, beam_numbers, own)
        rbe, goals = settled.rbe or DEFAULT_RBE[particle], goals_of(protocol) if protocol else []
        if any(read.boli) and not _refers_to_structures(dataset, case):
            raise InputError("The plan's boli are ROIs of another structure set than the case's.")
        engines = {}
        for boli in sorted(set(read.boli), key=len):
            anatomy = build_anatomy(
                case, equipment.calibration, settled.outline, settled.grid_mm, protocol, boli
            )
            regions = Regions(anatomy)
            require_judgeable(goals, regions)
            engines[boli] = engine_for(anatomy.patient, read.machine)
        if len(engines) > 1:
            notes.append("Each beam was computed with only the boli that it refers to.")
        target, targets = None, None
        if protocol:
            target = Target(
                anatomy.find(protocol.prescription.roi).name, protocol.prescription.dose_gy
            )
            require_volume(target.name, anatomy)
            targets = Targets(planned_targets(protocol, anatomy), target.dose_gy)
        elif stated.prescribed_gy and (drawn := drawn_targets(anatomy)):
            targets = Targets(drawn, stated.prescribed_gy)
        effort = effort_of(settled.dose, settled.seed)
        final = FinalDose([engines[boli] for boli in read.boli], read.plan, effort)
        dose, simulated = final.nominal(watch)
        dose = dose * np.float32(rbe)
        delivery = Delivery(
            source.data, dataset, final, rbe, target, settled.errors, targets, stated
        )
        if not dose.any():
            raise InputError(
                "No beam of the plan meets the patient. Check its isocentre and the outline."
            )
        if settled.rbe is None and delivery.rbe != 1:
            notes.append(f"The dose includes an RBE of {delivery.rbe:g}, the default.")
        if protocol and settled.rbe is None and protocol.rbe not in (None, rbe):
            notes.append(
                Caution(f"The protocol's RBE of {protocol.rbe:g} was not used. Give it with --rbe.")
            )
        in_use = [target.name, *(goal.roi for goal in goals)] if target else []
        notes += map(Caution, regions.outside_notes(in_use))
        notes += regions.outside_notes(one.name for one in anatomy.structures.values())
        return judge(
            case, anatomy, equipment, delivery, dose, simulated, goals, notes, {}, watch
        ).result()


def _refers_to_structures(plan: Dataset, case: Case) -> bool:
    sets = items(plan, "ReferencedStructureSetSequence")
    return case.structure_set_uid in {text(one, "ReferencedSOPInstanceUID") for one in sets} - {""}


def _check_belonging(plan: Dataset, case: Case) -> list[str]:
    """Refuse a plan whose coordinates are not the CT's, and note lesser mismatches."""
    frame, same_set = text(plan, "FrameOfReferenceUID"), _refers_to_structures(plan, case)
    if not (frame == case.identity.FrameOfReferenceUID if frame else same_set):
        raise InputError(
            "The plan is not in the CT's frame of reference, so its isocentre means nothing here. "
            "Give the case that it was planned on."
        )
    if not (text(plan, "SOPClassUID") and text(plan, "SOPInstanceUID")):
        raise InputError("The plan has no SOP Class or Instance UID for its dose to refer to.")
    notes: list[str] = []
    if case.structures_missing:
        notes.append(
            Caution(
                "The case has no structure set, so the dose includes no density override, "
                "bolus or couch that the plan may have had."
            )
        )
    elif not same_set:
        notes.append(Caution("The plan refers to another structure set than the case's."))
    if text(plan, "PatientID") != text(case.identity, "PatientID"):
        notes.append(Caution("The plan and the CT differ in PatientID; the dose has the CT's."))
    return notes
