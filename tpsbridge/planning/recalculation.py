"""From a case and an existing plan to its dose and its report."""

import os
from io import BytesIO
from typing import Any

from pydicom.dataset import Dataset

from tpsbridge.arguments import require_type
from tpsbridge.case.anatomy import Anatomy, build_anatomy
from tpsbridge.case.directive import require_rois
from tpsbridge.case.model import Case
from tpsbridge.dicom.read.ion_plan import plan_particle
from tpsbridge.dicom.read.plans import AnyReadPlan
from tpsbridge.dicom.read.stated_doses import StatedDoses
from tpsbridge.dicom.values import items, read_dataset, reading, text
from tpsbridge.equipment.catalogue import load_equipment, on_disk
from tpsbridge.planning.biology import Model, model_of, rbe_figures
from tpsbridge.planning.engines import treatment_of
from tpsbridge.planning.export import PlanFile, numbers_of
from tpsbridge.planning.judgement import Delivery, Demands, judge
from tpsbridge.planning.levels import prescribed_levels
from tpsbridge.planning.placement import place_plan
from tpsbridge.planning.previous.earlier import recalled_dose
from tpsbridge.planning.previous.use import use_of
from tpsbridge.planning.problem import require_judgeable, require_volume
from tpsbridge.planning.setting import Setting
from tpsbridge.planning.shares import Shares
from tpsbridge.planning.stopwatch import Stopwatch
from tpsbridge.planning.targets import Targets, drawn_targets, planned_targets
from tpsbridge.protocol.dose_keys import COLLAPSED_CONE, Robustness
from tpsbridge.protocol.dose_options import DoseOptions, settle
from tpsbridge.protocol.keys import GENERIC
from tpsbridge.protocol.schema import DEFAULT_RBE, Protocol, with_fractions
from tpsbridge.result.inputs import Given, about_changes, source_of
from tpsbridge.result.model import Result
from tpsbridge.text.sources import Choice, Source, as_name
from tpsengine.errors import InputError
from tpsengine.notes import Caution
from tpsengine.parallel import computing
from tpsengine.progress import Progress


def recompute(
    case: Case,
    plan: Given,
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
    """The dose of an existing RT Plan or RT Ion Plan on a given machine.

    `plan` is a file, a `Result` or a pydicom dataset.
    `engine` is "pencil-beam", "monte-carlo" or "collapsed-cone".
    `setup_mm` and `range_percent` evaluate robustness.
    A `protocol` gives its overrides, aliases, prescription, goals and biology, and its outline,
    dose, seed and robustness unless they are given here.
    """
    require_type(case, Case, "read_case(path)")
    if protocol is not None:
        require_type(protocol, Protocol, "Protocol.read(path)")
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
    source, earlier = source_of(plan, "plan"), plan.summary if isinstance(plan, Result) else None
    return recompute_with(case, source, *choices, options, protocol, progress, earlier=earlier)


def recompute_with(
    case: Case,
    source: Source,
    machine: Choice,
    calibration: Choice,
    options: DoseOptions,
    protocol: Protocol | None,
    progress: Progress | None,
    *,
    earlier: dict[str, Any] | None = None,
) -> Result:
    """`recompute`, with the files that the caller found, and any summary that the plan has."""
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
        if settled.dose.engine == COLLAPSED_CONE and particle != "photon":
            raise InputError(f"The collapsed cone is for photons, and this is a {particle} plan.")
        equipment = load_equipment(particle, machine, calibration)
        with reading(f'The plan "{source.name}"'):
            placed = place_plan(dataset, equipment.machine, case)
        case, read, stated, notes = placed.case, placed.read, placed.stated, [*placed.notes]
        protocol = protocol and with_fractions(protocol, read.plan.fractions)
        if protocol and options.grid_mm is None and protocol.grid_mm != settled.grid_mm:
            notes.append(
                f"The dose grid is {settled.grid_mm:g} mm. The protocol's {protocol.grid_mm:g} mm "
                "is for planning; give grid_mm (--grid-mm) to recalculate on it."
            )
        anatomies = {
            boli: build_anatomy(
                case, equipment.calibration, settled.outline, settled.grid_mm, protocol, boli
            )
            for boli in sorted(set(placed.boli), key=len)
        }
        if len(anatomies) > 1:
            notes.append("Each beam was computed with only the boli that it refers to.")
        uid = text(dataset, "SOPInstanceUID")
        previous = recalled_dose(case, protocol, equipment.machine, uid) if protocol else None
        setting = Setting(case, equipment, [*anatomies.values()][-1], watch, previous)
        _require_same_fractions(setting.anatomy, read.plan.fractions, dataset)
        demands = _demands(setting, stated, settled.errors, notes)
        patients = [anatomies[boli].patient for boli in placed.boli]
        model, with_let = _model(setting, read, demands), bool(protocol and protocol.let_objectives)
        treatment = treatment_of(
            read, patients, settled, model.response if model else None, with_let=with_let
        )
        if not (final := treatment.final(watch)).dose_gy.any():
            raise InputError(
                "No beam of the plan meets the patient. Check its isocentre and the external "
                "contour."
            )
        rbe = 1.0 if model else settled.rbe or _default_rbe(particle, protocol, notes)
        if earlier:
            now = {"dose": rbe_figures(rbe, model), "overrides": list(setting.anatomy.overrides)}
            notes += about_changes(earlier, now | equipment.origins)
        delivery = Delivery(
            PlanFile(source.data, dataset, treatment, numbers_of(read)), final, rbe, stated, model
        )
        return judge(setting, delivery, demands, notes, {}).result()


def _require_same_fractions(anatomy: Anatomy, fractions: int, plan: Dataset) -> None:
    directive = anatomy.directive
    if not (directive and (directive.risks or any(one.equivalence for one in directive.goals))):
        return
    if len(items(plan, "FractionGroupSequence")) > 1:
        raise InputError(
            "The plan has several fraction groups. EQD2, BED and NTCP need equal fractions, so "
            "leave them out of the protocol."
        )
    if (stated := directive.protocol.prescription.fractions) != fractions:
        raise InputError(
            f"The plan has {fractions} fractions and the protocol {stated}. EQD2, BED and NTCP "
            "depend on that, so give the plan's in the protocol."
        )


def _model(setting: Setting, read: AnyReadPlan, demands: Demands) -> Model | None:
    if not ((directive := setting.anatomy.directive) and (biology := directive.protocol.biology)):
        return None
    require_rois((one.roi for one in biology.tissues), setting.anatomy.find)
    fraction_gy = demands.levels[0].dose_gy / read.plan.fractions
    return model_of(biology, setting.equipment.machine, Shares(setting.anatomy), fraction_gy)


def _demands(
    setting: Setting,
    stated: StatedDoses,
    errors: Robustness | None,
    notes: list[str],
) -> Demands:
    anatomy = setting.anatomy
    shares, drawn = Shares(anatomy), drawn_targets(anatomy)
    if directive := anatomy.directive:
        goals, asked = directive.goals, directive.protocol.prescription
        in_use = [one.roi for one in asked.every_level] + [goal.roi for goal in goals]
        in_use += [roi for risk in directive.risks for roi in risk.rois]
        require_rois(in_use, anatomy.find)
        require_judgeable(directive, shares)
        for one in asked.every_level:
            require_volume(one.roi, anatomy)
        levels, files = prescribed_levels(asked, shares), bool(directive.protocol.export_beam_doses)
        if previous := use_of(setting.earlier, shares):
            levels = previous.given.of_course(levels) if previous.given else levels
            notes += previous.notes
        targets, risks = planned_targets(levels, shares), directive.risks
        demands = Demands(goals, levels, targets, errors, {}, files, risks, previous)
    else:
        prescribed = (
            Targets(drawn, stated.prescribed_gy) if stated.prescribed_gy and drawn else None
        )
        demands = Demands(targets=prescribed, errors=errors)
        in_use = sorted(anatomy.name_of(one) for one in drawn if one.shape.encloses_volume)
    notes += map(Caution, shares.outside_notes(in_use))
    notes += shares.outside_notes(map(anatomy.name_of, anatomy.structures.values()))
    return demands


def _default_rbe(particle: str, protocol: Protocol | None, notes: list[str]) -> float:
    if (rbe := DEFAULT_RBE[particle]) != 1:
        notes.append(f"The dose includes an RBE of {rbe:g}, the default.")
    if protocol and protocol.rbe not in (None, rbe):
        notes.append(
            Caution(f"The protocol's RBE of {protocol.rbe:g} was not used. Give it with --rbe.")
        )
    return rbe
