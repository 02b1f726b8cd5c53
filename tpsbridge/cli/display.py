"""What the commands print. Progress goes to standard error, results to standard output."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from tpsbridge.cli.side_by_side import about_previous, batches_table, plans_table
from tpsbridge.result.verdict import about_obstacles, routine_notes, warnings_of, worst_case_decides

if TYPE_CHECKING:
    from tpsbridge.batch.run import Outcome

_BAR = 24


class ProgressLine:
    """One line that is redrawn on a terminal. In a log, a line for each stage and each quarter."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._shown = "", -1
        self._live = sys.stderr.isatty()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._live and self._shown[0]:
            print(file=sys.stderr)

    def __call__(self, stage: str, done: float) -> None:
        step = int(done * (_BAR if self._live else 4))
        if (stage, step) == self._shown:
            return
        line = f"[{time.perf_counter() - self._start:5.1f} s] {stage}"
        if not self._live:
            print(line + (f" {done:.0%}" if step else ""), file=sys.stderr, flush=True)
        else:
            start = "\n" if self._shown[0] not in ("", stage) else "\r"
            bar = f" [{'#' * step:<{_BAR}}]" if step else ""
            print(start + line + bar, end="", file=sys.stderr, flush=True)
        self._shown = stage, step


def show(line: str) -> None:
    """Names come from files, and must not steer the terminal."""
    print("".join(character if character.isprintable() else "?" for character in line))


def print_figures(
    found: dict[str, Any], as_json: bool, in_words: Callable[[dict[str, Any]], None]
) -> None:
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        _print_warnings(found)
        in_words(found)


def print_summary(summary: dict[str, Any], out: Path) -> None:
    _print_warnings(summary)
    plan, arcs = summary["plan"], summary["plan"]["arcs"]
    if front := summary.get("pareto"):
        columns = {"Irradiation, s": "irradiation_s", "Cost": "cost", "Layers": "layers"}
        if "delivery_s" in front["points"][0]:
            columns |= {"Delivery, s": "delivery_s", "Dmax, Gy": "max_gy"}
        if goals := summary["goals"]:
            columns[f"Goals met, of {len(goals)}"] = "goals_passed"
        plans = [*front["points"], *filter(None, [front["reference"]])]
        _print_table(
            "Folder",
            {one["folder"]: {k: one[v] for k, v in columns.items()} for one in plans},
            ".6g",
        )
        show(f"What follows is {front['chosen']}.")
    beams = (
        f"{len(arcs)} arc(s), {len(plan['beams'])} angles"
        if arcs
        else f"{len(plan['beams'])} beam(s)"
    )
    parts = (f"{plan[key]:,} {key}" for key in ("layers", "spots", "segments") if key in plan)
    show(
        f"{beams}, {', '.join(parts)}, "
        f"{plan['mu']:,.1f} MU and about {plan['delivery_time_s']['total']:.0f} s for each fraction"
    )
    if "switch_ups" in plan and (arcs or summary.get("protocol", {}).get("arcs")):
        show(
            f"{plan['switch_ups']} switch-up(s), {plan['switching_s']:g} s of switching, "
            f"{plan['irradiation_s']:g} s of irradiation"
            + (
                f", {plan['moving_gantry_s']:.0f} s with a moving gantry"
                if "moving_gantry_s" in plan
                else ""
            )
        )
    line = f"Maximum dose {summary['dose']['max_gy']:.1f} Gy"
    if "protocol" in summary:
        name = summary["protocol"]["prescription"]["roi"]
        target = summary["rois"][name]
        line += f"; {name} D95 {target['d95_gy']:.1f}, mean {target['mean_gy']:.1f} Gy"
    show(
        line
        + (
            f", with the RBE of {biology['model']}"
            if (biology := summary["dose"].get("biology"))
            else ""
        )
    )
    if protons := summary["dose"].get("protons"):
        percent = summary["dose"]["uncertainty_percent"]
        show(f"Monte Carlo: {protons:,} protons, {percent:.2g} % uncertainty")
    _print_notes_and_goals(summary)
    if errors := summary.get("robustness"):
        sizes = f"{errors['setup_mm']:g} mm set-up and {errors['range_percent']:g} % range error"
        decides = ", which decides" if worst_case_decides(summary) and errors["goals"] else ""
        show(f"In the worst of {len(errors['scenarios'])} scenarios of {sizes}{decides}:")
        _print_notes_and_goals(errors | {"assumptions": ()})
        if not errors["goals"]:
            rows = {
                name: {"Minimum D95": roi["d95_gy"][0], "Maximum D2": roi["d2_gy"][1]}
                for name, roi in errors["rois"].items()
            }
            _print_table("ROI (doses in Gy)", rows)
    for line in about_previous(summary):
        show(line)
    show(f"The plan, its dose, summary.json and report.html are in {out}")


def _print_warnings(summary: dict[str, Any]) -> None:
    for warning in warnings_of(summary):
        show(f"WARNING: {warning}")


def _print_notes_and_goals(summary: dict[str, Any]) -> None:
    for assumption in routine_notes(summary):
        show(f"  note    {assumption}")
    for risk in summary.get("ntcp", ()):
        show(f"  NTCP    {risk['model']}: {risk['percent']:.1f} %")
    for goal in summary.get("goals", ()):
        verdict = "met" if goal["met"] else "FAILED"
        show(f"  {verdict:<7} {goal['goal']}: {goal['value']:.2f} {goal['unit']}".rstrip())
        if obstacles := about_obstacles(goal):
            show(f"          {obstacles}")


def print_evaluation(found: dict[str, Any]) -> None:
    rows = {name: {"cc": roi["volume_cc"]} | _doses(roi) for name, roi in found["rois"].items()}
    _print_table("ROI (doses in Gy)", rows)
    if metrics := found.get("metrics"):
        _print_table("ROI", metrics)
    if target := found.get("target"):
        indices = (f"{k} {v:.3f}" for k, v in list(target.items())[2:] if v is not None)
        show(f"{target['roi']} at {target['dose_gy']:g} Gy: {', '.join(indices)}")
    _print_notes_and_goals(found)


def _print_table(corner: str, rows: dict[str, dict[str, float]], form: str = ".2f") -> None:
    widths = {title: max(len(title) + 2, 10) for row in rows.values() for title in row}
    first = max(map(len, [corner, *rows]))
    show(f"{corner:<{first}}" + "".join(f"{title:>{width}}" for title, width in widths.items()))
    for name, row in rows.items():
        show(f"{name:<{first}}" + "".join(f"{row[k]:{form}}".rjust(n) for k, n in widths.items()))


def _doses(roi: dict[str, float]) -> dict[str, float]:
    return {key: roi[f"{key.lower()}_gy"] for key in ("Min", "D98", "D95", "Mean", "D2", "Max")}


def print_comparison(found: dict[str, Any]) -> None:
    for line in batches_table(found) if "batches" in found else plans_table(found["plans"]):
        show(line)
    for plan in (others := found.get("plans", ())[1:]):
        gamma, start = plan["gamma"], f"{plan['name']}: " if len(others) > 1 else ""
        show(
            f"{start}Gamma {gamma['percent']:g} %/{gamma['mm']:g} mm, "
            f"{'local' if gamma['local'] else 'global'}: {gamma['passed_percent']:.2f} % of "
            f"{gamma['voxels']:,} voxels pass, mean {gamma['mean']:.2f}"
        )
        differences = ", ".join(f"{k} {v:.3f}" for k, v in plan["difference_gy"].items())
        show(f"{start}Dose less reference, in Gy: {differences}")
    if len(others) == 1 and found["rois"]:
        rows = {name: _doses(roi["difference"]) for name, roi in found["rois"].items()}
        _print_table("ROI (differences in Gy)", rows, "+.2f")
    _print_notes_and_goals(found)


def print_machine(found: dict[str, Any]) -> None:
    if "fields" in found:
        for one in found["energies"]:
            show(f"{found['name']}: photon, {one['title']}, {found['leaves']} leaves")
            rows = {f"{row['side_mm']:g}": dict(list(row.items())[1:]) for row in one["fields"]}
            _print_table("Side, mm", rows, ".4g")
            for kind, points in one["misfit_points"].items():
                show(f"Measured {kind.replace('_', ' ')}: the model is within {points:g} points")
        _print_notes_and_goals(found)
        return
    shifters = ", ".join(f"{name} ({mm:g} mm)" for name, mm in found["range_shifters"].items())
    show(
        f"{found['name']}: {found['particle']}, {found['energy_count']} energies"
        f"{' and those between' if found['continuous'] else ''}, minimum MU {found['min_mu']:g}, "
        f"range shifters: {shifters or 'none'}"
    )
    rows = {f"{row['nominal_mev']:g}": dict(list(row.items())[1:]) for row in found["energies"]}
    _print_table("MeV", rows, ".4g")
    _print_notes_and_goals(found)


def print_outcome(outcome: "Outcome") -> None:
    if outcome.summary:
        done = "unchanged" if outcome.reused else "planned"
        failed = "" if outcome.summary["goals_met"] else ", but a goal FAILED"
        show(f"{outcome.name}: {done}{failed}")
        for warning in warnings_of(outcome.summary):
            show(f"  WARNING: {warning}")
    else:
        show(f"{outcome.name}: ERROR: {' '.join(str(outcome.error).split())}")
    sys.stdout.flush()


def print_inventory(found: dict[str, Any]) -> None:
    for series in found["ct_series"]:
        shape = series["problem"] or "{} x {} x {} voxels of {:g} x {:g} x {:g} mm".format(
            *series["size"], *series["spacing_mm"]
        )
        show(f'CT series {series["number"]} "{series["description"]}" {series["uid"]}')
        show(
            f"  {series['slices']} slices, "
            f"{series['patient_position'] or 'no patient position'}, {shape}"
            + (", once resampled" if series.get("resampled") else "")
        )
    for one in found["structure_sets"]:
        kind = "Segmentation" if one["modality"] == "SEG" else "Structure set"
        show(f'{kind} "{one["label"]}" {one["uid"]} ({one["file"]})')
        show(
            f"  fits CT series {', '.join(one['ct_series'])}"
            if one["ct_series"]
            else "  fits no CT series here"
        )
        for roi in one["rois"]:
            state = roi["problem"] or (
                f"{roi['contours']} contours" if roi["contours"] else "empty"
            )
            show(
                f"  {roi['name']:<28} {roi['type']:<12} "
                f"{state}{', a material' * roi['has_material']}"
            )
    for plan in found["plans"]:
        show(
            f'Plan "{plan["label"]}" ({plan["file"]}): {plan["beams"]} beam(s), '
            f"{', '.join(plan['radiation'])}"
        )
    for dose in found["doses"]:
        show(
            f"Dose ({dose['file']}): {dose['summation'] or 'no summation type'}, "
            f"{dose['type'] or 'no type'}"
        )
    for modality, count in found["other_objects"].items():
        show(f"{count} other DICOM object(s) of modality {modality}")
    for name in found["damaged_files"]:
        show(f"Damaged file: {name}")
    if found["other_files"]:
        show(f"{found['other_files']} file(s) that are not DICOM")
    show(
        f"Cannot be planned as it is: {found['problem']}"
        if found["problem"]
        else "One CT and one structure set belong together."
    )
    _print_notes_and_goals(found)
