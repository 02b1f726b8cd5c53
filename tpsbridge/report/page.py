"""report.html: one file, with nothing to fetch."""

import base64
import hashlib
from collections.abc import Sequence
from datetime import datetime
from importlib.resources import files
from typing import Any

import numpy as np

from tpsbridge.report.beams import beam_charts
from tpsbridge.report.charts import Chart, Series, chart, css_colour
from tpsbridge.report.front import Front, front_plots
from tpsbridge.report.histograms import dvh_chart
from tpsbridge.report.scene import Scene, packed
from tpsbridge.report.segments import beam_pictures
from tpsbridge.report.templates import render
from tpsbridge.result.verdict import deciding_goals, routine_notes, worst_case_decides
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan

_ON_BLACK = 0.55, 0.85  # a span of lightness
# Shares of the prescription, and their colours.
_ISODOSES = {
    1.07: "255,0,255",
    0.95: "255,40,40",
    0.8: "255,150,0",
    0.65: "255,240,0",
    0.5: "40,220,80",
    0.3: "0,210,255",
    0.1: "70,90,255",
}


def render_report(
    summary: dict[str, Any],
    patient_id: str,
    scene: Scene,
    plan: IonPlan | PhotonPlan,
    costs: Sequence[float],
    front: Front | None,
) -> bytes:
    unit = dose_unit(summary)
    energy_unit = "MeV" if summary["plan"]["particle"] == "proton" else "MeV/u"
    reference_gy = (
        summary["target"]["dose_gy"] if "target" in summary else summary["dose"]["max_gy"]
    )
    colours = [css_colour(one.colour, n, _ON_BLACK) for n, one in enumerate(scene.structures)]
    script = (files("tpsbridge.report") / "viewer.js").read_text("utf-8")
    return render(
        "report.html.j2",
        summary=summary,
        goals=deciding_goals(summary),
        robust=worst_case_decides(summary),
        notes=routine_notes(summary),
        patient_id=patient_id,
        made=f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
        unit=unit,
        energy_unit=energy_unit,
        dvh=dvh_chart(scene.structures, summary["dose"]["max_gy"], unit),
        beam_charts=beam_charts(plan, energy_unit)
        if isinstance(plan, IonPlan)
        else beam_pictures(plan),
        angle_costs=_angle_costs(summary),
        convergence=_convergence(costs) if len(costs) > 1 else None,
        front=front_plots(summary["pareto"], front, unit) if front else None,
        isodoses=_ISODOSES,
        scene=packed(scene, colours, reference_gy),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def dose_unit(summary: dict[str, Any]) -> str:
    return "Gy" if summary["dose"]["rbe"] == 1 else "Gy (RBE)"


def _convergence(costs: Sequence[float]) -> Chart:
    steps = np.unique(np.linspace(0, len(costs) - 1, 400).astype(int))
    values = np.maximum(np.array(costs)[steps], max(*costs, 1e-30) * 1e-9)
    return chart("Convergence", ("Step", "Cost"), [Series(steps + 1.0, values)], log_y=True)


def _angle_costs(summary: dict[str, Any]) -> Chart | None:
    if not (search := summary.get("optimisation", {}).get("angle_search")):
        return None
    costs = np.array(search["search_costs"])
    return chart(
        "Least cost so far", ("Iteration", "Cost"), [Series(np.arange(len(costs)) + 0.0, costs)]
    )
