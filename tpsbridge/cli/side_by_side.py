"""Plans side by side in a terminal."""

from collections.abc import Iterator, Sequence
from typing import Any

from tpsbridge.result.pairs import BETTER, WORSE, Figures, Line, goal_lines, ntcp_lines


def plans_table(plans: Sequence[Figures]) -> Iterator[str]:
    """Goals, NTCP and the ROIs' main figures."""
    from tpsbridge.report.roi_lines import main_lines

    return _lines_table([plan["name"] for plan in plans], main_lines(plans))


def batches_table(found: dict[str, Any]) -> Iterator[str]:
    first, *others = found["batches"]
    for name in others:
        yield f"{name} against {first}, by the medians of {len(found['patients'])} patient(s):"
        rows = [
            [
                one["figure"],
                f"{one['pairs']} of {one['pairs'] + one['unpaired']}",
                *(_amount(one[key], one["unit"]) for key in ("reference_median", "median")),
                _amount(one["median_difference"], one["unit"], "+"),
                *(str(one[key]) for key in (BETTER, WORSE)),
            ]
            for one in found["figures"]
            if one["batch"] == name
        ]
        yield from _aligned([["", "Pairs", first, name, "Difference", "Better", "Worse"], *rows])


def about_previous(summary: dict[str, Any]) -> Iterator[str]:
    """For a plan that was made with the previous dose."""
    if not (use := (previous := summary.get("previous") or {}).get("dose")):
        return
    if use == "add":
        yield (
            "The goals are of the sum with the previous dose, whose maximum is "
            f"{previous['sum']['max_gy']:.1f} Gy. RD.dcm is this course alone."
        )
    elif lines := [*goal_lines([previous, summary]), *ntcp_lines([previous, summary])]:
        yield from _lines_table(["Previous", "New"], lines)
    if worse := previous.get("worse_gy"):
        listed = ", ".join(f"{name} by up to {gy:.1f} Gy" for name, gy in worse.items())
        yield f"The DVH is worse than the previous one in {listed}."
    elif previous.get("as_good"):
        yield "Every ROI's DVH is at least as good as the previous one, within the tolerance."
    yield "previous/comparison.html sets the doses side by side."


def _lines_table(names: Sequence[str], lines: Sequence[Line]) -> Iterator[str]:
    titles = [part for name in names[1:] for part in (name, "", "Difference", "")]
    rows = [["", names[0], "", *titles]]
    for line in lines:
        rows.append(row := [line.title])
        for plan, value in enumerate(line.values):
            met = line.met[plan] if line.met else None
            row += [_amount(value, line.unit), "" if met is None else "met" if met else "FAILED"]
            if plan:
                verdict = line.verdict(plan) if line.verdict(plan) in (BETTER, WORSE) else ""
                row += [_amount(line.difference(plan), line.unit, "+"), verdict]
    return _aligned(rows if lines else [])


def _amount(value: float | None, unit: str, sign: str = "") -> str:
    return "-" if value is None else f"{value:{sign}.{2 if unit else 3}f} {unit:<2}"


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *others in rows:
        cells = (cell.rjust(n) for cell, n in zip(others, widths[1:], strict=True) if n)
        yield "  ".join([first.ljust(widths[0]), *cells]).rstrip()
