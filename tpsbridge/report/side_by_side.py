"""Plans side by side: comparison.html and comparison.csv. docs/comparing.md describes them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from tpsbridge.report.charts import ON_BLACK, css_colour
from tpsbridge.report.differences import packed_differences
from tpsbridge.report.histograms import PLAN_DASHES, plans_chart
from tpsbridge.report.projections import PLANES
from tpsbridge.report.roi_lines import OTHER, roi_lines, roles_of
from tpsbridge.report.scene import Drawing
from tpsbridge.report.spreadsheet import Cell, csv_file
from tpsbridge.report.summary import roi_figures
from tpsbridge.report.templates import css_text, render, viewer_script
from tpsbridge.result.folder import COMPARISON_PAGE, COMPARISON_TABLE
from tpsbridge.result.pairs import Figures, Line, goal_lines, ntcp_lines, roi_line
from tpsbridge.version import __version__
from tpsengine.evaluation.dvh import Dvh
from tpsengine.geometry.grid import Volume
from tpsengine.notes import sorted_notes

__all__ = ["Drawing", "Side", "comparison_files", "side_figures"]

FORMAT_VERSION = 1  # of the table
_SUM = "Sum"  # if the last side has this name, the others are its parts


@dataclass(frozen=True)
class Side:
    name: str
    dose: Volume  # NaN where its grid does not reach
    dvhs: Mapping[str, Dvh]  # by ROI name
    goals: Sequence[dict[str, Any]]  # from `goal_outcome`
    ntcp: Sequence[dict[str, Any]]  # from `ntcp_figures`
    unit: str  # "Gy" or "Gy (RBE)"
    gamma: Mapping[str, Any] | None = None  # against the reference


def side_figures(side: Side) -> dict[str, Any]:
    return {
        "name": side.name,
        "goals_met": all(one["met"] for one in side.goals),
        "goals": list(side.goals),
        **({"ntcp": list(side.ntcp)} if side.ntcp else {}),
        "rois": {name: roi_figures(dvh) for name, dvh in side.dvhs.items()},
        "max_gy": round(float(np.nanmax(side.dose.values)), 3),
    }


def comparison_files(
    sides: Sequence[Side],
    ct: Volume | None,
    drawings: Sequence[Drawing],
    patient_id: str,
    notes: Sequence[str],
) -> dict[str, bytes]:
    """The first side is the reference."""
    plans, noted = [side_figures(one) for one in sides], sorted_notes(notes)
    return {
        COMPARISON_PAGE: _page(sides, plans, ct, drawings, patient_id, noted),
        COMPARISON_TABLE: _table(plans, noted["warnings"]),
    }


def _table(plans: Sequence[Figures], warnings: Sequence[str]) -> bytes:
    names = [plan["name"] for plan in plans]
    rois = ((name, key) for plan in plans for name, roi in plan["rois"].items() for key in roi)
    lines = [
        *goal_lines(plans),
        *ntcp_lines(plans),
        Line("dose", "", "Gy", tuple(plan["max_gy"] for plan in plans), figure="max_gy"),
        *(roi_line(plans, name, key) for name, key in dict.fromkeys(rois) if key.endswith("_gy")),
    ]
    titles = [
        *("kind", "name", "figure", "unit"),
        *(f"value: {name}" for name in names),
        *(f"difference: {name}" for name in names[1:]),
        *(f"outcome: {name}" for name in names),
    ]
    rows: list[list[Cell]] = [["warning", one] for one in warnings]
    rows += [
        [
            *(line.kind, line.subject, line.figure, line.unit, *line.values),
            *map(line.difference, range(1, len(plans))),
            *(None if met is None else "met" if met else "failed" for met in line.met),
        ]
        for line in lines
    ]
    filled = ([*row, *[None] * (len(titles) - len(row)), FORMAT_VERSION] for row in rows)
    return csv_file([[*titles, "format_version"], *filled])


def _page(
    sides: Sequence[Side],
    plans: Sequence[Figures],
    ct: Volume | None,
    drawings: Sequence[Drawing],
    patient_id: str,
    noted: dict[str, list[str]],
) -> bytes:
    ranked, roles = sides[-1].name != _SUM, roles_of(plans)
    judged = plans if ranked else plans[-1:]
    doses = [(one.name, one.dose, one.unit) for one in sides]
    gammas = [one.gamma for one in sides]
    colours = [css_colour(one.colour, n, ON_BLACK) for n, one in enumerate(drawings)]
    units = {one.unit for one in sides}
    unit = sides[0].unit if len(units) == 1 else "Gy"
    return render(
        "comparison.html.j2",
        sides=sides,
        plans=plans,
        ranked=ranked,
        judged_names=[one["name"] for one in judged],
        goals=goal_lines(judged),
        risks=ntcp_lines(judged),
        rois={name: roi_lines(plans, name, roles[name] if ranked else OTHER) for name in roles},
        unit=unit,
        dashes=PLAN_DASHES,
        dvh=plans_chart([(one.name, one.dvhs) for one in sides], drawings, unit),
        has_ct=ct is not None,
        roi_names=[one.name for one in drawings],
        planes=PLANES,
        scene=packed_differences(doses, ct, drawings, colours, ends_in_sum=not ranked),
        gammas=gammas,
        warnings=noted["warnings"],
        notes=[one for one in noted["assumptions"] if one not in noted["warnings"]],
        patient_id=patient_id,
        footer=css_text(f"Patient ID {patient_id or '(none)'}"),
        made=f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}",
        version=__version__,
        **viewer_script(),
    )
