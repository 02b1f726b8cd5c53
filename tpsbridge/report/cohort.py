"""cohort.csv and cohort.html. docs/batch.md describes the columns."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from tpsbridge.report.cohort_pairs import Paired, Pairs
from tpsbridge.report.roi_lines import main_lines
from tpsbridge.report.spreadsheet import Cell, csv_file
from tpsbridge.report.templates import render
from tpsbridge.result.folder import COMPARISON_PAGE, PREVIOUS
from tpsbridge.result.verdict import warnings_of
from tpsbridge.storage import move_in

FORMAT_VERSION = 1
COHORT_TABLE, COHORT_PAGE = "cohort.csv", "cohort.html"
_OF_THE_TARGET = "volume_cc", "d98_gy", "d95_gy", "mean_gy", "d2_gy"


@dataclass(frozen=True)
class Row:
    name: str
    folder: str
    summary: dict[str, Any] | None
    error: str | None

    @property
    def status(self) -> str:
        if self.summary:
            return "planned" if self.summary["goals_met"] else "goal failed"
        return "error" if self.error else "not run"

    @property
    def warnings(self) -> list[str]:
        return warnings_of(self.summary or {})

    def goals(self) -> dict[str, Any]:
        summary = self.summary or {}
        worst = summary.get("robustness", {}).get("goals", ())
        found = {goal["goal"]: goal for goal in summary.get("goals", ())}
        return found | {f"{goal['goal']} (worst case)": goal for goal in worst}

    def figures(self) -> dict[str, Cell]:
        if not self.summary:
            return {}
        plan = self.summary["plan"]
        # A recalculation has no protocol, and may have no target.
        asked = self.summary.get("protocol", {}).get("prescription") or self.summary.get("target")
        target = self.summary["rois"].get(asked["roi"], {}) if asked else {}
        return {
            **({"target": asked["roi"], "prescription_gy": asked["dose_gy"]} if asked else {}),
            "fractions": plan["fractions"],
            **{f"target_{key}": target[key] for key in _OF_THE_TARGET if target},
            "max_gy": self.summary["dose"]["max_gy"],
            "beams": len(plan["beams"]),
            **{key: plan[key] for key in ("spots", "segments") if key in plan},
            "mu": plan["mu"],
            "delivery_s": plan["delivery_time_s"]["total"],
            "planning_s": self.summary["timings_s"]["total"],
            **{f"ntcp_{one['model']}": one["percent"] for one in self.summary.get("ntcp", ())},
            **self._of_previous(),
        }

    @property
    def previous(self) -> dict[str, Any]:
        """Empty unless it was planned with the previous dose."""
        found = (self.summary or {}).get("previous") or {}
        return found if found.get("dose") else {}

    @property
    def comparison_link(self) -> str:
        return f"./{quote(self.folder, errors='replace')}/{PREVIOUS}/{COMPARISON_PAGE}"

    def paired(self) -> Paired | None:
        """A further course is no rival of the first."""
        if not (self.summary and self.previous) or "sum" in self.previous:
            return None
        plans = [self.previous, self.summary]
        statuses = ["", self.status]
        return Paired(self.name, plans, statuses, ["", self.comparison_link])

    def _of_previous(self) -> dict[str, Cell]:
        if not (previous := self.previous):
            return {}
        found = {"previous_dose": previous["dose"], "previous_max_gy": previous["max_gy"]}
        if "as_good" in previous:
            found["as_good"] = "yes" if previous["as_good"] else "no"
        if whole := previous.get("sum"):
            found["sum_max_gy"] = whole["max_gy"]
            lines = (one for one in main_lines([whole, previous, self.summary or {}]) if one.figure)
            found |= {f"{one.title} [Sum]": one.values[0] for one in lines}
        return found


def write_cohort(folder: Path, rows: Sequence[Row]) -> None:
    goals = list(dict.fromkeys(goal for row in rows for goal in row.goals()))
    paired = [row.paired() for row in rows]
    pairs = Pairs(["Previous", "New"], [one for one in paired if one])
    table, page = _table(rows, goals, pairs, paired), _page(rows, goals, pairs)
    for name, data in ((COHORT_TABLE, table), (COHORT_PAGE, page)):
        (folder / ".cohort").write_bytes(data)
        move_in(folder / ".cohort", folder / name)


def _table(
    rows: Sequence[Row], goals: list[str], pairs: Pairs, paired: Sequence[Paired | None]
) -> bytes:
    keys = list(dict.fromkeys(key for row in rows for key in row.figures()))
    table: list[list[Cell]] = [
        [
            "name",
            "status",
            "error",
            *keys,
            *goals,
            *pairs.columns(),
            "warnings",
            "assumptions",
            "folder",
            "format_version",
        ]
    ]
    for row, patient in zip(rows, paired, strict=True):
        figures, own = row.figures(), row.goals()
        values = [own[goal]["value"] if goal in own else None for goal in goals]
        notes = " ".join(row.summary["assumptions"]) if row.summary else None
        table.append(
            [
                row.name,
                row.status,
                row.error,
                *map(figures.get, keys),
                *values,
                *pairs.cells(patient),
                " ".join(row.warnings) or None,
                notes,
                row.folder if row.summary else None,
                FORMAT_VERSION,
            ]
        )
    return csv_file(table)


def _page(rows: Sequence[Row], goals: list[str], pairs: Pairs) -> bytes:
    spreads = []
    for goal in goals:
        outcomes = [row.goals()[goal] for row in rows if goal in row.goals()]
        values = [one["value"] for one in outcomes]
        met = sum(one["met"] for one in outcomes)
        spreads.append(
            (
                goal,
                met,
                len(values),
                outcomes[0]["unit"],
                min(values),
                statistics.median(values),
                max(values),
            )
        )
    return render("cohort.html.j2", rows=rows, goals=goals, spreads=spreads, pairs=pairs)
