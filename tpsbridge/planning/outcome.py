"""From a plan file and its dose to a result: the RT Dose, the summary and the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.case import Case
from tpsbridge.dicom.check import dose_faults, refuse_faults
from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.values import read_dataset, text
from tpsbridge.dicom.write_dose import dose_dataset
from tpsbridge.dicom.write_parts import Target
from tpsbridge.planning import cautions
from tpsbridge.planning.anatomy import Anatomy, Structure
from tpsbridge.planning.result import (
    DOSE,
    LET,
    PLAN,
    REPORT,
    STRUCTURES,
    SUMMARY,
    UNCERTAINTY,
    Result,
)
from tpsbridge.planning.robustness import under_errors
from tpsbridge.planning.stopwatch import Stopwatch
from tpsbridge.protocol.dosing import Robustness
from tpsbridge.protocol.equipment import Equipment
from tpsbridge.protocol.goals import Goal
from tpsbridge.report import summary as figures
from tpsbridge.report.front import Front
from tpsbridge.report.nrrd import nrrd_file
from tpsbridge.report.page import render_report
from tpsbridge.report.scene import Scene, Shown
from tpsengine.arrays import FloatArray
from tpsengine.dose.final import FinalDose
from tpsengine.dose.monte_carlo.simulation import Simulated
from tpsengine.evaluation.dvh import Dvh, dose_volume_histogram
from tpsengine.geometry.grid import Volume
from tpsengine.machines.particles import CARBON


@dataclass(frozen=True)
class Delivery:
    """A plan as its file has it, with what is needed to turn it into a result."""

    data: bytes
    dataset: Dataset
    final: FinalDose
    rbe: float
    target: Target | None = None
    errors: Robustness | None = None

    @property
    def plan(self) -> Any:
        return self.final.plan


@dataclass(frozen=True)
class Judged:
    """A plan with its dose and figures, which still lacks its report."""

    case: Case
    delivery: Delivery
    files: dict[str, bytes]  # of the dose
    summary: dict[str, Any]
    scene: Scene

    def result(self, costs: Sequence[float] = (), front: Front | None = None) -> Result:
        patient_id, structures = text(self.case.identity, "PatientID"), self.case.written_structures
        report = render_report(
            self.summary, patient_id, self.scene, self.delivery.plan, costs, front
        )
        files = {PLAN: self.delivery.data, **self.files, REPORT: report}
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
    patient, engine = anatomy.patient, "Monte Carlo" if simulated else "Pencil beam"
    data = encode(
        dose_dataset(case.identity, delivery.dataset, patient.volume(dose), delivery.rbe, engine)
    )
    files = {DOSE: data}
    if simulated:
        sigma = patient.volume(simulated.sigma_gy * np.float32(delivery.rbe))
        files[LET] = nrrd_file(patient.volume(simulated.let_kev_um), "dose-averaged LET, keV/um")
        files[UNCERTAINTY] = nrrd_file(sigma, "standard deviation of the RT Dose, Gy")
        notes = [*notes, *cautions.about_noise(simulated, delivery.final.effort)]
    stored = read_dataset(BytesIO(data), pixels=True)
    refuse_faults(dose_faults(stored, delivery.dataset, case.identity))
    volume = Volume(anatomy.patient.grid, stored.pixel_array * np.float32(stored.DoseGridScaling))
    found = {one: dose_volume_histogram(volume, one.shape) for one in anatomy.structures.values()}
    histograms = {one: dvh for one, dvh in found.items() if dvh}
    outcomes = [figures.goal_outcome(goal, histograms[anatomy.find(goal.roi)]) for goal in goals]
    machine = delivery.final.engines[0].machine
    notes = [*notes, *cautions.about_beams(case, anatomy.patient, machine, delivery.plan.beams)]
    target = None
    if delivery.target:
        name, dose_gy = delivery.target.name, delivery.target.dose_gy
        target = anatomy.find(name)
        notes += cautions.about_target(name, histograms[target], dose_gy, float(dose.max()))
        extras = extras | {
            "target": figures.target_figures(volume, name, histograms[target], dose_gy)
        }
    if machine.particle == CARBON:
        scaled = "" if delivery.rbe == 1 else f" times a constant {delivery.rbe:g}"
        notes.append(
            f"This is physical dose{scaled}. The biological effect of {machine.particle.name} "
            "varies along the beam, and is not modelled."
        )
    bands: dict[Structure, list[Dvh]] = {}
    if delivery.errors:
        robustness, bands = under_errors(
            delivery.final, delivery.rbe, delivery.errors, anatomy, histograms, goals, watch
        )
        extras = extras | {"robustness": robustness}
    summary = {
        "format_version": figures.FORMAT_VERSION,
        "goals_met": all(one["met"] for one in outcomes),
        "goals": outcomes,
        "rois": {one.name: figures.roi_figures(dvh) for one, dvh in histograms.items()},
        "plan": figures.plan_figures(delivery.plan, machine)
        | {"uid": text(delivery.dataset, "SOPInstanceUID")},
        "dose": figures.dose_figures(volume, delivery.rbe, simulated)
        | {"uid": text(stored, "SOPInstanceUID")},
        "assumptions": [*case.assumptions, *anatomy.assumptions, *equipment.assumptions, *notes],
        "overrides": list(anatomy.overrides),
        **equipment.origins,
        **extras,
        "versions": figures.versions(),
        "timings_s": watch.timings_s(),
    }
    shown = [
        Shown(one.name, one.colour, one.shape, dvh, bands.get(one, ()))
        for one, dvh in histograms.items()
    ]
    scene = Scene(case.ct, volume, shown, target.shape if target else None)
    return Judged(case, delivery, files, summary, scene)
