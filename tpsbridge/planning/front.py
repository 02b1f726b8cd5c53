"""From the judged plans of a Pareto search to one result."""

from dataclasses import replace
from typing import Any

from tpsbridge.planning.judgement import Judged
from tpsbridge.planning.stopwatch import Stopwatch
from tpsbridge.result.folder import POINTS, REFERENCE
from tpsbridge.result.model import Result
from tpsbridge.result.verdict import deciding_goals
from tpsengine.methods.arc.pareto import undominated


def front_result(found: list[Judged], reference: Judged | None, watch: Stopwatch) -> Result:
    """Each gets a subfolder. The quickest that meets its goals, or else the best, is on top."""
    # The exported files decide, since the search saw only a sample of the voxels.
    pairs = [
        (one.summary["plan"]["irradiation_s"], one.summary["optimisation"]["cost"]) for one in found
    ]
    points = {f"{POINTS}/{n}": found[index] for n, index in enumerate(undominated(pairs), 1)}
    meeting = [
        name for name, one in points.items() if one.summary["goals"] and one.summary["goals_met"]
    ]
    chosen = meeting[0] if meeting else list(points)[-1]
    plans, files = points | ({REFERENCE: reference} if reference else {}), dict[str, bytes]()
    for done, (folder, one) in enumerate(plans.items()):
        watch("Reporting", done / len(plans))
        files |= {f"{folder}/{name}": data for name, data in one.result().files.items()}
    why = "the quickest that meets every goal" if meeting else "that of the best dose"
    front = {
        "points": [_entry(folder, one.summary) for folder, one in points.items()],
        "reference": _entry(REFERENCE, reference.summary) if reference else None,
        "chosen": chosen,
    }
    top = points[chosen]
    summary = top.summary | {
        "assumptions": [
            *top.summary["assumptions"],
            f"Of the front's {len(points)} plans this is {chosen}, {why}.",
        ],
        "pareto": front,
        "timings_s": watch.timings_s(),
    }
    structures = {folder: one.scene.structures for folder, one in plans.items()}
    return Result(files | replace(top, summary=summary).result(front=structures).files)


def _entry(folder: str, summary: dict[str, Any]) -> dict[str, Any]:
    times = ("irradiation_s", "switching_s", "switch_ups", "layers")
    return {
        "folder": folder,
        "cost": summary["optimisation"]["cost"],
        **{key: summary["plan"][key] for key in times},
        "goals_met": summary["goals_met"],
        "goals_passed": sum(goal["met"] for goal in deciding_goals(summary)),
        "goals": deciding_goals(summary),
    }
