"""A result in a Jupyter cell. It shows no image or ID of the patient, since notebooks travel."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from tpsbridge.result.verdict import deciding_goals, warnings_of, worst_case_decides

_COLUMNS = {
    "volume_cc": "Volume, cc",
    "d98_gy": "D98",
    "mean_gy": "Dmean",
    "d2_gy": "D2",
    "max_gy": "Dmax",
}
_WIDTH, _HEIGHT, _MARGIN = 520, 200, 36


def headline(summary: dict[str, Any]) -> str:
    plan, goals = summary["plan"], deciding_goals(summary)
    met = f"{sum(one['met'] for one in goals)} of {len(goals)} goals met" if goals else "no goals"
    case = " in the worst case" if goals and worst_case_decides(summary) else ""
    warnings = len(warnings_of(summary))
    return f"{plan['particle']} plan, {met}{case}, {warnings} warning(s)"


def result_html(summary: dict[str, Any], unit: str) -> str:
    warnings = "".join(f"<li><b>Warning:</b> {escape(one)}</li>" for one in warnings_of(summary))
    goals = [
        map(escape, (one["goal"], f"{one['value']:g} {one['unit']}", _verdict(one)))
        for one in deciding_goals(summary)
    ]
    colours = {name: f"hsl({n * 137 % 360} 70% 45%)" for n, name in enumerate(summary["rois"])}
    rois = [
        [f'<span style="color:{colours[name]}">■</span> {escape(name)}']
        + [f"{own[key]:.2f}" for key in _COLUMNS]
        for name, own in summary["rois"].items()
    ]
    parts = [
        f"<p><b>{escape(headline(summary).capitalize())}</b></p><ul>{warnings}</ul>",
        _table(["Goal", "Value", ""], goals) if goals else "",
        _dvh_svg(summary["dvhs"], colours, unit) if summary.get("dvhs") else "",
        _table([f"ROI (doses in {unit})", *_COLUMNS.values()], rois),
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _verdict(goal: dict[str, Any]) -> str:
    return "met" if goal["met"] else "FAILED"


def _table(head: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><tr>{''.join(f'<th>{cell}</th>' for cell in head)}</tr>{body}</table>"


def _dvh_svg(curves: dict[str, dict[str, list[float]]], colours: dict[str, str], unit: str) -> str:
    top_gy = max(one["dose_gy"][-1] for one in curves.values())
    marks = [f'<rect width="{_WIDTH}" height="{_HEIGHT}" fill="none" stroke="grey"/>']
    for name, curve in curves.items():
        pairs = zip(curve["dose_gy"], curve["volume_percent"], strict=True)
        points = " ".join(
            f"{_WIDTH * gy / top_gy:.1f},{_HEIGHT * (1 - percent / 100):.1f}"
            for gy, percent in pairs
        )
        marks.append(f'<polyline points="{points}" fill="none" stroke="{colours[name]}"/>')
    for share in (0, 0.25, 0.5, 0.75, 1):
        label = f"{share * top_gy:.3g}" + (f" {unit}" if share == 1 else "")
        marks.append(f'<text x="{share * _WIDTH}" y="{_HEIGHT + 14}">{label}</text>')
        marks.append(f'<text x="-3" y="{(1 - share) * _HEIGHT + 4}">{100 * share:g} %</text>')
    box = f"{-_MARGIN} -10 {_WIDTH + _MARGIN + 5} {_HEIGHT + 30}"
    return (
        f'<svg viewBox="{box}" width="{_WIDTH + _MARGIN}" font-size="11" text-anchor="end" '
        f'fill="currentColor" role="img" aria-label="DVHs">{"".join(marks)}</svg>'
    )
