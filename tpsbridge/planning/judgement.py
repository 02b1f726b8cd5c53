"""From a plan file and its dose to a result: the RT Dose, the summary and the report."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.case.anatomy import Anatomy, Structure
from tpsbridge.case.model import Case
from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.read.stated_doses import StatedDoses
from tpsbridge.dicom.values import read_dataset, text
from tpsbridge.dicom.write.checks import dose_faults, refuse_faults
from tpsbridge.dicom.write.dose import dose_dataset
from tpsbridge.dicom.write.free_text import Findings, mark_dose, mark_plan
from tpsbridge.dicom.write.plans import Target
from tpsbridge.equipment.catalogue import Equipment
from tpsbridge.planning import cautions
from tpsbridge.planning.robustness import about_worst_case, under_errors
from tpsbridge.planning.stated_doses import Computed, about_stated_doses
from tpsbridge.planning.stopwatch import Stopwatch
from tpsbridge.planning.targets import Targets
from tpsbridge.protocol.dose_keys import Robustness
from tpsbridge.protocol.goals import Goal
from tpsbridge.report import summary as figures
from tpsbridge.report.front import Front
from tpsbridge.report.nrrd import nrrd_file
from tpsbridge.report.page import render_report
from tpsbridge.report.scene import Scene, Shown
from tpsbridge.result.folder import DOSE, LET, PLAN, REPORT, STRUCTURES, SUMMARY, UNCERTAINTY
from tpsbridge.result.model import Result
from tpsbridge.result.verdict import deciding_goals, failed_goals
from tpsengine.arrays import FloatArray
from tpsengine.dose.final import FinalDose
from tpsengine.dose.monte_carlo.simulation import Simulated
from tpsengine.evaluation.dvh import Dvh, dose_volume_histogram
from tpsengine.geometry.grid import Volume
from tpsengine.machines.particles import CARBON
from tpsengine.notes import sorted_notes


@dataclass(frozen=True)
class Delivery:
    """A plan as its file has it, with what is needed to turn it into a result."""

    data: bytes
    dataset: Dataset
    final: FinalDose
    rbe: float
    target: Target | None = None
    errors: Robustness | None = None
    targets: Targets | None = None
    stated: StatedDoses | None = None  # if the file was given to us, and is to stay as it is

    @property
    def plan(self) -> Any:
        return self.final.plan


@dataclass(frozen=True)
class Judged:
    """A plan with its dose and figures, which still lacks its report."""

    case: Case
    delivery: Delivery
    files: dict[str, bytes]  # of the plan and the dose
    summary: dict[str, Any]
    scene: Scene

    def result(self, costs: Sequence[float] = (), front: Front | None = None) -> Result:
        patient_id, structures = text(self.case.identity, "PatientID"), self.case.written_structures
        report = render_report(
            self.summary, patient_id, self.scene, self.delivery.plan, costs, front
        )
        files = self.files | {REPORT: report}
        files |= {STRUCTURES: structures} if structures else {}
        return Result(files | {SUMMARY: figures.encode(self.summary)})


def judge(
    case: Case,
    anatomy: Anatomy,
    equipment: Equipment,
    delivery: Delivery,
    dose: FloatArray,
    simulated: Simulated | None,
    goals: list[Goal],
    notes: list[str],
    extras: dict[str, Any],
    watch: Stopwatch,
) -> Judged:
    """`dose` includes the RBE."""
    watch("Evaluating", 0.0)
    stored, volume = _stored_dose(case, anatomy, delivery, dose)
    found = {one: dose_volume_histogram(volume, one.shape) for one in anatomy.structures.values()}
    histograms = {one: dvh for one, dvh in found.items() if dvh}
    outcomes = [figures.goal_outcome(goal, histograms[anatomy.find(goal.roi)]) for goal in goals]
    notes = [*notes, *_about_dose(case, anatomy, delivery, dose, simulated)]
    if delivery.stated:
        computed = Computed(volume, delivery.final, delivery.rbe, anatomy, histograms)
        notes += about_stated_doses(delivery.stated, computed)
    target = None
    if delivery.target:
        name, dose_gy = delivery.target.name, delivery.target.dose_gy
        target = anatomy.find(name)
        notes += cautions.about_target(name, histograms[target], dose_gy)
        extras = extras | {
            "target": figures.target_figures(volume, name, histograms[target], dose_gy)
        }
    bands: dict[Structure, list[Dvh]] = {}
    if delivery.errors:
        robustness, bands = under_errors(
            delivery.final, delivery.rbe, delivery.errors, anatomy, histograms, goals, watch
        )
        extras = extras | {"robustness": robustness}
        notes += about_worst_case(robustness, outcomes)
    summary = {
        "format_version": figures.FORMAT_VERSION,
        "goals_met": all(one["met"] for one in deciding_goals(extras | {"goals": outcomes})),
        "goals": outcomes,
        "rois": {one.name: figures.roi_figures(dvh) for one, dvh in histograms.items()},
        "plan": figures.plan_figures(delivery.plan, delivery.final.engines[0].machine)
        | {"uid": text(delivery.dataset, "SOPInstanceUID")},
        "dose": figures.dose_figures(volume, delivery.rbe, simulated)
        | {"uid": text(stored, "SOPInstanceUID")},
        **sorted_notes([*case.assumptions, *anatomy.assumptions, *equipment.assumptions, *notes]),
        "overrides": list(anatomy.overrides),
        **equipment.origins,
        **extras,
        "versions": figures.versions(),
        "timings_s": watch.timings_s(),
    }
    files = _marked_files(delivery, stored, Findings(failed_goals(summary), summary["warnings"]))
    if simulated:
        patient = anatomy.patient
        sigma = patient.volume(simulated.sigma_gy * np.float32(delivery.rbe))
        files[LET] = nrrd_file(patient.volume(simulated.let_kev_um), "dose-averaged LET, keV/um")
        files[UNCERTAINTY] = nrrd_file(sigma, "standard deviation of the RT Dose, Gy")
    shown = [
        Shown(one.name, one.colour, one.shape, dvh, bands.get(one, ()))
        for one, dvh in histograms.items()
    ]
    scene = Scene(case.ct, volume, shown, target.shape if target else None)
    return Judged(case, delivery, files, summary, scene)


def _stored_dose(
    case: Case, anatomy: Anatomy, delivery: Delivery, dose: FloatArray
) -> tuple[Dataset, Volume]:
    """The RT Dose as it reads back, and the dose that it holds."""
    engine, patient = "Monte Carlo" if delivery.final.effort else "Pencil beam", anatomy.patient
    dataset = dose_dataset(
        case.identity, delivery.dataset, patient.volume(dose), delivery.rbe, engine
    )
    if anatomy.overrides:
        dataset.TissueHeterogeneityCorrection = ["IMAGE", "ROI_OVERRIDE"]
    stored = read_dataset(BytesIO(encode(dataset)), pixels=True)
    refuse_faults(dose_faults(stored, delivery.dataset, case.identity))
    return stored, Volume(patient.grid, stored.pixel_array * np.float32(stored.DoseGridScaling))


def _about_dose(
    case: Case, anatomy: Anatomy, delivery: Delivery, dose: FloatArray, simulated: Simulated | None
) -> Iterator[str]:
    if targets := delivery.targets:
        shapes = (one.shape for one in targets.structures)
        yield from cautions.about_hot_spot(anatomy.patient, dose, shapes, targets.prescribed_gy)
    yield from cautions.about_beams(case, anatomy.patient, delivery.final)
    if simulated:
        yield from cautions.about_noise(simulated, delivery.final.effort)
    if delivery.final.engines[0].machine.particle == CARBON:
        scaled = "" if delivery.rbe == 1 else f" times a constant {delivery.rbe:g}"
        yield (
            f"This is physical dose{scaled}. The biological effect of carbon varies along the "
            "beam, and is not modelled."
        )


def _marked_files(delivery: Delivery, dose: Dataset, findings: Findings) -> dict[str, bytes]:
    """A plan of ours changes only in its free text, and another's not at all."""
    mark_dose(dose, findings)
    files = {PLAN: delivery.data, DOSE: encode(dose)}
    if findings.headline and delivery.stated is None:
        plan = read_dataset(BytesIO(delivery.data), pixels=False)
        mark_plan(plan, findings)
        files[PLAN] = encode(plan)
    return files
