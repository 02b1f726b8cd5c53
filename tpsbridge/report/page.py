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
from tpsbridge.report.scene import Scene, Shown, packed
from tpsbridge.report.templates import render
from tpsengine.plan import Plan

_DASHES = ("", "7 3", "2 3")
_ON_WHITE, _ON_BLACK = (0.0, 0.4), (0.55, 0.85)  # spans of lightness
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
    summary: dict[str, Any], patient_id: str, scene: Scene, plan: Plan, costs: Sequence[float]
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
        patient_id=patient_id,
        made=f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
        unit=unit,
        energy_unit=energy_unit,
        dvh=dvh_chart(scene.structures, summary["dose"]["max_gy"], unit),
        beam_charts=beam_charts(plan, energy_unit),
        convergence=_convergence(costs) if len(costs) > 1 else None,
        isodoses=_ISODOSES,
        scene=packed(scene, colours, reference_gy),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def dose_unit(summary: dict[str, Any]) -> str:
    return "Gy" if summary["dose"]["rbe"] == 1 else "Gy (RBE)"


def dvh_chart(structures: Sequence[Shown], greatest_gy: float, unit: str) -> Chart:
    doses = np.linspace(0, max(greatest_gy, 1e-3) * 1.03, 400)
    curves: list[Series] = []
    for index, one in enumerate(structures):
        colour = css_colour(one.colour, index, _ON_WHITE)
        dashes = _DASHES[sum(curve.colour == colour for curve in curves) % len(_DASHES)]
        percents = np.interp(doses, one.dvh.doses_gy, one.dvh.percents)
        curves.append(Series(doses, percents, "line", colour, one.name, dashes, group=index))
    labels = f"Dose, {unit}", "Volume, %"
    return chart("Cumulative", labels, curves, (760, 320), x_span=(0, doses[-1]), y_span=(0, 102))


def _convergence(costs: Sequence[float]) -> Chart:
    steps = np.unique(np.linspace(0, len(costs) - 1, 400).astype(int))
    values = np.maximum(np.array(costs)[steps], max(*costs, 1e-30) * 1e-9)
    return chart("Convergence", ("Step", "Cost"), [Series(steps + 1.0, values)], log_y=True)
