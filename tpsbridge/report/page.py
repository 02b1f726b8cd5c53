"""report.html: one file, with nothing to fetch."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from tpsbridge.case.model import Case
from tpsbridge.dicom.values import text
from tpsbridge.protocol.biology import MODEL_TITLES
from tpsbridge.protocol.dose_keys import ENGINE_TITLES
from tpsbridge.report.beams import beam_charts
from tpsbridge.report.charts import ON_BLACK, Chart, Series, chart, css_colour
from tpsbridge.report.front import Front, front_plots
from tpsbridge.report.histograms import dvh_chart
from tpsbridge.report.isodoses import isodoses
from tpsbridge.report.overlay import overlays
from tpsbridge.report.projections import PLANES, projected
from tpsbridge.report.scene import Scene, packed
from tpsbridge.report.segments import beam_pictures
from tpsbridge.report.templates import css_text, render, viewer_script
from tpsbridge.result.verdict import (
    about_obstacles,
    deciding_goals,
    routine_notes,
    worst_case_decides,
)
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan

_POSITIONS = {"S": "supine", "P": "prone", "DL": "decubitus left", "DR": "decubitus right"}


def render_report(
    summary: dict[str, Any],
    case: Case,
    scene: Scene,
    plan: IonPlan | PhotonPlan,
    costs: Sequence[float],
    front: Front | None,
) -> bytes:
    unit, patient_id = dose_unit(summary), text(case.identity, "PatientID")
    energy_unit = "MeV" if summary["plan"]["particle"] == "proton" else "MeV/u"
    lines = isodoses(summary)
    colours = [css_colour(one.colour, n, ON_BLACK) for n, one in enumerate(scene.structures)]
    return render(
        "report.html.j2",
        summary=summary,
        goals=deciding_goals(summary),
        robust=worst_case_decides(summary),
        notes=routine_notes(summary),
        about_obstacles=about_obstacles,
        engines=ENGINE_TITLES,
        models=MODEL_TITLES,
        patient_id=patient_id,
        footer=css_text(f"Patient ID {patient_id or '(none)'}. Plan {summary['plan']['uid']}"),
        position=_position_in_words(summary["case"]["patient_position"]),
        made=f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
        unit=unit,
        energy_unit=energy_unit,
        dvh=dvh_chart(scene.structures, summary["dose"]["max_gy"], unit),
        beam_charts=beam_charts(plan, scene.beam_numbers, energy_unit)
        if isinstance(plan, IonPlan)
        else beam_pictures(plan),
        angle_costs=_angle_costs(summary),
        convergence=_convergence(costs) if len(costs) > 1 else None,
        front=front_plots(summary["pareto"], front, unit) if front else None,
        beam_numbers=scene.beam_numbers,
        planes=PLANES,
        scene=packed(scene, colours, lines)
        | {"beams": [projected(plan, scene.beam_numbers, one) for one in PLANES]},
        overlays=overlays(case, scene.centre_mm),
        **viewer_script(),
    )


def dose_unit(summary: dict[str, Any]) -> str:
    return "Gy" if summary["dose"]["rbe"] == 1 else "Gy (RBE)"


def _position_in_words(code: str) -> str:
    return f"{'head' if code.startswith('HF') else 'feet'} first, {_POSITIONS[code[2:]]}"


def _convergence(costs: Sequence[float]) -> Chart:
    steps = np.unique(np.linspace(0, len(costs) - 1, 400).astype(int))
    values = np.maximum(np.array(costs)[steps], max(*costs, 1e-30) * 1e-9)
    return chart("Convergence", ("Step", "Cost"), [Series(steps + 1.0, values)], log_y=True)


def _angle_costs(summary: dict[str, Any]) -> Chart | None:
    if not (search := summary.get("optimisation", {}).get("angle_search")):
        return None
    costs = np.array(search["search_costs"])
    return chart(
        "Lowest cost so far", ("Iteration", "Cost"), [Series(np.arange(len(costs)) + 0.0, costs)]
    )
