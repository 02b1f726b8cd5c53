"""cohort.csv and cohort.html. docs/batch.md describes the columns."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tpsbridge.report.spreadsheet import Cell, csv_file
from tpsbridge.report.templates import render
from tpsbridge.result.verdict import warnings_of
from tpsbridge.storage import move_in

FORMAT_VERSION = 1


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
        prescription, plan = self.summary["protocol"]["prescription"], self.summary["plan"]
        target = self.summary["rois"][prescription["roi"]]
        return {
            "target": prescription["roi"],
            "prescription_gy": prescription["dose_gy"],
            "fractions": plan["fractions"],
            **{
                f"target_{key}": target[key]
                for key in ("volume_cc", "d98_gy", "d95_gy", "mean_gy", "d2_gy")
            },
            "max_gy": self.summary["dose"]["max_gy"],
            "beams": len(plan["beams"]),
            **{key: plan[key] for key in ("spots", "segments") if key in plan},
            "mu": plan["mu"],
            "delivery_s": plan["delivery_time_s"]["total"],
            "planning_s": self.summary["timings_s"]["total"],
            **{f"ntcp_{one['model']}": one["percent"] for one in self.summary.get("ntcp", ())},
        }


def write_cohort(folder: Path, rows: Sequence[Row]) -> None:
    goals = list(dict.fromkeys(goal for row in rows for goal in row.goals()))
    for name, data in (("cohort.csv", _table(rows, goals)), ("cohort.html", _page(rows, goals))):
        (folder / ".cohort").write_bytes(data)
        move_in(folder / ".cohort", folder / name)


def _table(rows: Sequence[Row], goals: list[str]) -> bytes:
    keys = list(dict.fromkeys(key for row in rows for key in row.figures()))
    table: list[list[Cell]] = [
        [
            "name",
            "status",
            "error",
            *keys,
            *goals,
            "warnings",
            "assumptions",
            "folder",
            "format_version",
        ]
    ]
    for row in rows:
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
                " ".join(row.warnings) or None,
                notes,
                row.folder if row.summary else None,
                FORMAT_VERSION,
            ]
        )
    return csv_file(table)


def _page(rows: Sequence[Row], goals: list[str]) -> bytes:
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
    return render("cohort.html.j2", rows=rows, goals=goals, spreads=spreads)
