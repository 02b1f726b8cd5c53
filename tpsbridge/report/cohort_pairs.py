"""Several plans for each patient of a cohort: their figures in pairs, and which is better."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tpsbridge.report.charts import Chart, Series, chart
from tpsbridge.report.roi_lines import main_lines
from tpsbridge.report.spreadsheet import Cell
from tpsbridge.result.pairs import (
    BETTER,
    GOAL,
    NTCP,
    SAME,
    WORSE,
    Figures,
    Line,
)

_COLOURS = {BETTER: "#146c2e", WORSE: "#c25e00"}
_UNRANKED, _DIAGONAL = "#56606a", "#b4bcc4"
_MOST_NAMED_DOTS = 200


@dataclass(frozen=True)
class Paired:
    """One patient. Each sequence has an entry for each plan, which may be empty."""

    name: str
    plans: Sequence[Figures]
    statuses: Sequence[str]
    links: Sequence[str]

    @cached_property
    def lines(self) -> dict[str, Line]:
        """By title."""
        return {one.title: one for one in main_lines(self.plans)}

    def count(self, plan: int, verdict: str) -> int:
        return sum(one.verdict(plan) == verdict for one in self.lines.values())


@dataclass(frozen=True)
class Tally:
    """One figure of one plan against the reference, over the patients that have it in either."""

    title: str
    unit: str
    plan: int
    pairs: Sequence[tuple[str, Line]]  # by the patient's name
    unpaired: int

    def count(self, verdict: str) -> int:
        return sum(line.verdict(self.plan) == verdict for _, line in self.pairs)

    def median(self, plan: int) -> float | None:
        return _median([line.values[plan] for _, line in self.pairs])

    @property
    def median_difference(self) -> float | None:
        return _median([line.difference(self.plan) for _, line in self.pairs])

    def met(self, plan: int) -> int | None:
        """In how many of the pairs, if it is a goal."""
        outcomes = [bool(line.met[plan]) for _, line in self.pairs if line.met]
        return sum(outcomes) if outcomes else None


@dataclass(frozen=True)
class Pairs:
    names: Sequence[str]  # of the plans, the reference first
    patients: Sequence[Paired]

    @cached_property
    def units(self) -> dict[str, str]:
        """By the title of each figure that any patient has."""
        lines = (line for one in self.patients for line in one.lines.values())
        ordered = sorted(lines, key=lambda one: (one.kind != GOAL, one.kind != NTCP))
        return {one.title: one.unit for one in ordered}

    def columns(self) -> list[str]:
        first, *others = self.names
        parts = [*self.names, *(f"{name} - {first}" for name in others)]
        return [f"{title} [{part}]" for title in self.units for part in parts]

    def cells(self, patient: Paired | None) -> list[Cell]:
        found: list[Cell] = []
        for title in self.units:
            if line := patient.lines.get(title) if patient else None:
                found += [*line.values, *map(line.difference, range(1, len(self.names)))]
            else:
                found += [None] * (2 * len(self.names) - 1)
        return found

    def tallies(self, plan: int) -> list[Tally]:
        found = []
        for title, unit in self.units.items():
            lines = [(one.name, one.lines[title]) for one in self.patients if title in one.lines]
            lines = [
                (name, one) for name, one in lines if {one.values[0], one.values[plan]} - {None}
            ]
            pairs = [(name, one) for name, one in lines if one.difference(plan) is not None]
            found += [Tally(title, unit, plan, pairs, len(lines) - len(pairs))] if lines else []
        return found

    def figures(self) -> list[dict[str, Any]]:
        """The tallies, for JSON."""
        return [
            {
                "figure": one.title,
                "unit": one.unit,
                "batch": self.names[plan],
                "pairs": len(one.pairs),
                "unpaired": one.unpaired,
                **{verdict: one.count(verdict) for verdict in (BETTER, WORSE, SAME)},
                "reference_median": one.median(0),
                "median": one.median(plan),
                "median_difference": one.median_difference,
            }
            for plan in range(1, len(self.names))
            for one in self.tallies(plan)
        ]

    def plot(self, tally: Tally) -> Chart:
        """A dot for each patient, which lies on the diagonal if the plans are equal."""
        points = np.array([(one.values[0], one.values[tally.plan]) for _, one in tally.pairs])
        border = max(0.08 * np.ptp(points), 0.5 if tally.unit else 0.02)  # a tie must look like one
        span = max(points.min() - border, 0), points.max() + border
        dots: dict[tuple[str, str], list[int]] = {}
        for n, (name, line) in enumerate(tally.pairs):
            colour = _COLOURS.get(line.verdict(tally.plan), _UNRANKED)
            title = name if len(points) <= _MOST_NAMED_DOTS else ""
            dots.setdefault((colour, title), []).append(n)
        series = [Series(np.array(span), np.array(span), colour=_DIAGONAL)] + [
            Series(points[own, 0], points[own, 1], "dots", *key, radii=np.full(len(own), 4.5))
            for key, own in dots.items()
        ]
        x, y = (", ".join(filter(None, (self.names[n][:20], tally.unit))) for n in (0, tally.plan))
        return chart("", (x, y), series, (190, 170), x_span=span, y_span=span)


def _median(values: Sequence[float | None]) -> float | None:
    known = [one for one in values if one is not None]
    return round(statistics.median(known), 7) if known else None
