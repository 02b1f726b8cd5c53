"""From a plan file and its dose to a result: the RT Dose, the summary and the report."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from io import BytesIO
from typing import Any

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.case.anatomy import Structure
from tpsbridge.case.model import Case
from tpsbridge.case.risks import Risk
from tpsbridge.dicom.identity import encode
from tpsbridge.dicom.read.stated_doses import StatedDoses
from tpsbridge.dicom.values import read_dataset, text
from tpsbridge.dicom.write.checks import dose_faults, refuse_faults
from tpsbridge.dicom.write.dose import dose_dataset, name_model
from tpsbridge.dicom.write.free_text import Findings, mark_dose, mark_plan
from tpsbridge.planning import cautions
from tpsbridge.planning.beam_doses import beam_doses
from tpsbridge.planning.biology import Model, rbe_figures
from tpsbridge.planning.computed import Computed
from tpsbridge.planning.export import PlanFile
from tpsbridge.planning.hot_spots import about_hot_spot
from tpsbridge.planning.let import LET_CONTENT, Physics
from tpsbridge.planning.levels import Level
from tpsbridge.planning.previous.comparison import compared
from tpsbridge.planning.previous.use import Use
from tpsbridge.planning.robustness import about_worst_case, under_errors
from tpsbridge.planning.setting import Setting
from tpsbridge.planning.stated_doses import about_stated_doses
from tpsbridge.planning.targets import Targets, about_levels_dosed, about_other_ptvs, level_figures
from tpsbridge.protocol.dose_keys import ENGINE_TITLES, Robustness
from tpsbridge.protocol.goals import Goal
from tpsbridge.report import summary as figures
from tpsbridge.report.front import Front
from tpsbridge.report.nrrd import nrrd_file
from tpsbridge.report.page import render_report
from tpsbridge.report.scene import Scene, Shown
from tpsbridge.result.folder import (
    DOSE,
    FORMAT_VERSION,
    LET,
    PLAN,
    REPORT,
    STRUCTURES,
    SUMMARY,
    UNCERTAINTY,
)
from tpsbridge.result.model import Result
from tpsbridge.result.verdict import deciding_goals, failed_goals
from tpsengine.arrays import FloatArray
from tpsengine.dose.engine import FinalDose
from tpsengine.evaluation.dvh import Dvh
from tpsengine.evaluation.given import GivenDose
from tpsengine.geometry.contours import rasterise
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.machines.particles import CARBON
from tpsengine.notes import sorted_notes
from tpsengine.patient.model import Patient

_USUAL_MAXIMUM = 1.07  # of a prescription


@dataclass(frozen=True)
class Delivery:
    """A plan's file and its dose."""

    file: PlanFile
    final: FinalDose
    rbe: float
    stated: StatedDoses | None = None  # if the file was given to us, and is to stay as it is
    model: Model | None = None  # of the RBE, which `final` then includes

    @cached_property
    def dose_gy(self) -> FloatArray:
        """With the RBE."""
        return self.final.dose_gy * np.float32(self.rbe)


@dataclass(frozen=True)
class Demands:
    """What a dose is held against."""

    goals: Sequence[Goal] = ()
    levels: Sequence[Level] = ()  # the prescription's own comes first
    targets: Targets | None = None  # outside which a high dose is a hot spot
    errors: Robustness | None = None
    obstacles: Mapping[str, Sequence[str]] = field(default_factory=dict)  # by a goal's text
    beam_files: bool = False  # whether each beam's RT Dose is wanted
    risks: Sequence[Risk] = ()
    previous: Use | None = None

    @property
    def given(self) -> GivenDose | None:
        """The dose that the goals count beside the plan's."""
        return self.previous.given.whole if self.previous and self.previous.given else None


@dataclass(frozen=True)
class Judged:
    """A plan with its dose and figures, which still lacks its report."""

    case: Case
    delivery: Delivery
    files: dict[str, bytes]  # of the plan and the dose
    summary: dict[str, Any]
    scene: Scene

    def result(self, costs: Sequence[float] = (), front: Front | None = None) -> Result:
        plan, structures = self.delivery.file.treatment.plan, self.case.written_structures
        report = render_report(self.summary, self.case, self.scene, plan, costs, front)
        files = self.files | {REPORT: report}
        files |= {STRUCTURES: structures} if structures else {}
        return Result(files | {SUMMARY: figures.encode(self.summary)})


def judge(
    setting: Setting,
    delivery: Delivery,
    demands: Demands,
    notes: Sequence[str],
    extras: dict[str, Any],
) -> Judged:
    """`extras` go into the summary."""
    setting.watch("Evaluating", 0.0)
    stored, computed = _stored_dose(setting, delivery)
    anatomy, treatment, plan_file = setting.anatomy, delivery.file.treatment, delivery.file.dataset
    physics = Physics.of(delivery.final, anatomy.patient)
    judged = computed.plus(demands.given)
    outcomes = [judged.outcome(goal) for goal in demands.goals]
    notes = [*setting.assumptions, *notes, *_about_targets(delivery, demands, computed, judged)]
    notes += _about_dose(setting, delivery, computed)
    comparison = compared(demands.previous, computed, judged) if demands.previous else None
    if setting.earlier:
        extras = extras | {"previous": (comparison or setting.earlier).figures}
    notes += comparison.notes if comparison else ()
    files: dict[str, bytes] = {}
    if levels := demands.levels:
        by_beam, files = beam_doses(
            setting, delivery.file, delivery.final, computed, levels, export=demands.beam_files
        )
        extras = extras | _target_figures(levels, computed) | {"beam_doses": by_beam}
    bands: dict[Structure, list[Dvh]] = {}
    if demands.errors:
        robustness, bands = under_errors(
            computed, demands.errors, demands.goals, setting.watch, demands.given
        )
        extras = extras | {"robustness": robustness}
        notes += about_worst_case(robustness, outcomes)
    for one in (*outcomes, *extras.get("robustness", {}).get("goals", ())):
        if not one["met"] and one["goal"] in demands.obstacles:
            one["in_the_way"] = list(demands.obstacles[one["goal"]])
    summary = {
        "format_version": FORMAT_VERSION,
        "goals_met": all(one["met"] for one in deciding_goals(extras | {"goals": outcomes})),
        "goals": outcomes,
        **figures.ntcp_figures(demands.risks, computed.dvh),
        "rois": _roi_figures(computed, physics),
        "plan": figures.plan_figures(treatment.plan, treatment.engine.machine)
        | {"uid": text(plan_file, "SOPInstanceUID"), "label": text(plan_file, "RTPlanLabel")},
        "dose": figures.dose_figures(
            computed.dose, delivery.rbe, treatment.engine.name, delivery.final.statistics
        )
        | rbe_figures(delivery.rbe, delivery.model)
        | {"uid": text(stored, "SOPInstanceUID"), "max_in": _holding_maximum(computed)},
        "case": figures.case_figures(setting.case),
        **({"registration": aligned.figures} if (aligned := setting.case.alignment) else {}),
        **sorted_notes(notes),
        "overrides": list(anatomy.overrides),
        **setting.equipment.origins,
        **extras,
        "versions": figures.versions(),
        "timings_s": setting.watch.timings_s(),
        "dvhs": {one.name: figures.dvh_curve(dvh) for one, dvh in computed.histograms.items()},
    }
    files |= _marked_files(delivery, stored, Findings(failed_goals(summary), summary["warnings"]))
    files |= _statistics_files(anatomy.patient, delivery)
    files |= physics.files(setting, delivery.file) if physics else {}
    files |= comparison.files(setting.case, anatomy, summary["warnings"]) if comparison else {}
    scene = Scene(
        setting.case.ct,
        computed.dose,
        _shown(computed, bands),
        levels[0].structure.shape if levels else None,
        delivery.file.beam_numbers,
        (physics.dose, physics.irradiated_let) if physics else None,
    )
    return Judged(setting.case, delivery, files, summary, scene)


def _roi_figures(computed: Computed, physics: Physics | None) -> dict[str, dict[str, float]]:
    shapes = {one.name: one.shape for one in computed.histograms}
    more = physics.roi_figures(shapes) if physics else {}
    return {
        one.name: figures.roi_figures(dvh) | more.get(one.name, {})
        for one, dvh in computed.histograms.items()
    }


def _target_figures(levels: Sequence[Level], computed: Computed) -> dict[str, Any]:
    main, dvh = levels[0], computed.histograms[levels[0].structure]
    return {
        "target": figures.target_figures(computed.dose, main.name, dvh, main.dose_gy),
        "levels": list(level_figures(levels, computed)),
    }


def _holding_maximum(computed: Computed) -> list[str]:
    """The structures in which the hottest voxel's centre lies, the smallest first."""
    centre = computed.dose.grid.centres_mm(np.array([computed.dose.values.argmax()]))[0]
    point = Grid(vector(centre), (0.1, 0.1, 0.1), (1, 1, 1))
    holding = [one for one in computed.histograms if rasterise(one.shape, point).item() > 0.2]
    return [one.name for one in sorted(holding, key=lambda one: one.shape.volume_cc)]


def _stored_dose(setting: Setting, delivery: Delivery) -> tuple[Dataset, Computed]:
    """The RT Dose as it reads back, and the dose that it holds."""
    case, anatomy, file = setting.case, setting.anatomy, delivery.file
    engine = ENGINE_TITLES[file.treatment.engine.name]
    dose = anatomy.patient.volume(delivery.dose_gy)
    dataset = dose_dataset(case.identity, file.dataset, dose, delivery.rbe, engine)
    if delivery.model:
        name_model(dataset, delivery.model.title, engine)
    if anatomy.overrides:
        dataset.TissueHeterogeneityCorrection = ["IMAGE", "ROI_OVERRIDE"]
    stored = read_dataset(BytesIO(encode(dataset)), pixels=True)
    refuse_faults(dose_faults(stored, file.dataset, case.identity))
    dose = Volume(dose.grid, stored.pixel_array * np.float32(stored.DoseGridScaling))
    return stored, Computed(dose, file.treatment, delivery.rbe, anatomy, bool(delivery.model))


def _about_targets(
    delivery: Delivery, demands: Demands, computed: Computed, judged: Computed
) -> Iterator[str]:
    """Against the prescription, which may include a given dose."""
    if not (targets := demands.targets):
        return
    previous, levels, dose_gy = demands.previous, demands.levels, delivery.dose_gy
    prescribed_gy, given = targets.prescribed_gy, previous.given if previous else None
    if previous and given and given.is_prescribed:
        levels, computed, dose_gy = previous.sum_levels, judged, dose_gy + given.dose_gy
        prescribed_gy = max(given.max_gy / _USUAL_MAXIMUM, *(one.dose_gy for one in levels))
    shapes = [one.shape for one in targets.structures]
    yield from about_hot_spot(computed.anatomy.patient, dose_gy, shapes, levels, prescribed_gy)
    yield from about_levels_dosed(levels, computed)
    if levels and not given:  # the other PTVs may be those of the earlier course
        yield from about_other_ptvs(levels, targets, computed)


def _about_dose(setting: Setting, delivery: Delivery, computed: Computed) -> Iterator[str]:
    patient, treatment = setting.anatomy.patient, delivery.file.treatment
    yield from cautions.about_beams(setting.case.ct, patient, treatment)
    if delivery.final.statistics:
        yield from cautions.about_noise(delivery.final.statistics)
    if delivery.model:
        yield from delivery.model.notes
    elif treatment.engine.machine.particle == CARBON:
        scaled = "" if delivery.rbe == 1 else f" times a constant {delivery.rbe:g}"
        yield (
            f"This is physical dose{scaled}. The biological effect of carbon varies along the "
            'beam, and is modelled only with "biology".'
        )
    if delivery.stated:
        yield from about_stated_doses(delivery.stated, computed)


def _shown(computed: Computed, bands: dict[Structure, list[Dvh]]) -> list[Shown]:
    return [
        Shown(one.name, one.colour, one.shape, dvh, bands.get(one, ()))
        for one, dvh in computed.histograms.items()
    ]


def _statistics_files(patient: Patient, delivery: Delivery) -> dict[str, bytes]:
    if not (statistics := delivery.final.statistics):
        return {}
    sigma = patient.volume(statistics.sigma_gy * np.float32(delivery.rbe))
    return {
        LET: nrrd_file(patient.volume(statistics.let_kev_um), LET_CONTENT),
        UNCERTAINTY: nrrd_file(sigma, "standard deviation of the RT Dose, Gy"),
    }


def _marked_files(delivery: Delivery, dose: Dataset, findings: Findings) -> dict[str, bytes]:
    """A plan of ours changes only in its free text, and another's not at all."""
    mark_dose(dose, findings)
    files = {PLAN: delivery.file.data, DOSE: encode(dose)}
    if findings.headline and delivery.stated is None:
        plan = read_dataset(BytesIO(delivery.file.data), pixels=False)
        mark_plan(plan, findings)
        files[PLAN] = encode(plan)
    return files
