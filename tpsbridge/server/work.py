"""What worker processes do for the server. Each function's last argument is its progress.

The engine is imported inside them, so that the server itself stays small.
"""

import json
from pathlib import Path

from tpsbridge.dicom.selection import Selection
from tpsbridge.result.compared import Compared
from tpsbridge.rpc.messages import dose_options_from, protocol_from
from tpsbridge.text.sources import Choice, Source
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.progress import SEARCHING_FRONT, Progress

STOP = "stop"  # a file beside a job's request, which ends its search for a front
PLANNING_CASE = "planning.zip"  # beside it too


def warm_up(progress: Progress) -> None:
    import tpsbridge.planning.pipeline  # noqa: F401


def choices(task: api.PlanTask | api.DoseTask) -> tuple[Choice, Choice]:
    """The machine and the calibration of a task that `Registry.resolve` has seen."""
    names = task.protocol if isinstance(task, api.PlanTask) else task
    machine, calibration = (
        Source(file.name, file.data) if file.name else name or "generic"
        for file, name in (
            (task.machine_file, names.machine),
            (task.ct_calibration_file, names.ct_calibration),
        )
    )
    return machine, calibration


def run_job(request_file: Path, case_file: Path, out: Path, progress: Progress) -> bool:
    """Write the result, and say whether it meets its goals."""
    from tpsbridge.case.assembly import read_case_with
    from tpsbridge.planning.pipeline import plan_with
    from tpsbridge.planning.recalculation import recompute_with

    def stoppable(stage: str, done: float) -> None:
        progress(stage, done)
        if stage == SEARCHING_FRONT and done and request_file.with_name(STOP).exists():
            raise KeyboardInterrupt

    progress("Reading", 0.0)
    request = api.SubmitJobRequest.FromString(request_file.read_bytes())
    selection = Selection(
        request.structure_set or None, request.ct_series or None, request.accept_other_frame
    )
    planning = request_file.with_name(PLANNING_CASE) if request.register_case_id else None
    registration = _source(request.registration) if request.HasField("registration") else None
    case = read_case_with(case_file, selection, planning, registration)
    if request.HasField("plan"):
        protocol = protocol_from(request.plan.protocol)
        result = plan_with(case, protocol, *choices(request.plan), stoppable)
    else:
        task = request.dose
        source = _source(task.plan)
        result = recompute_with(case, source, *choices(task), *dose_options_from(task), progress)
    result.write(out)
    return result.goals_met


def inspect(case_file: Path, progress: Progress) -> str:
    from tpsbridge.case.inventory import inspect as listing

    progress("Reading", 0.0)
    return json.dumps(listing(case_file))


def evaluate(case_file: Path, data: bytes, progress: Progress) -> str:
    from tpsbridge.evaluation.figures import evaluate_with

    progress("Reading", 0.0)
    request = api.EvaluateDoseRequest.FromString(data)
    protocol = protocol_from(request.protocol) if request.HasField("protocol") else None
    doses = map(_source, (request.dose, *request.more_doses))
    selection = Selection(request.structure_set or None, None, request.accept_other_frame)
    dose_gy = request.prescription_gy if request.HasField("prescription_gy") else None
    target, fractions = (
        request.target or None,
        request.fractions if request.HasField("fractions") else None,
    )
    found = evaluate_with(
        case_file, doses, protocol, selection, request.metrics, target, dose_gy, fractions
    )
    return json.dumps(found)


def compare(case_file: Path | None, data: bytes, progress: Progress) -> dict[str, bytes]:
    from tpsbridge.evaluation.agreement import Criteria
    from tpsbridge.evaluation.comparison import compare_with

    progress("Reading", 0.0)
    request = api.CompareDosesRequest.FromString(data)
    protocol = protocol_from(request.protocol) if request.HasField("protocol") else None
    doses = [
        Compared(
            one.name,
            _source(one.dose),
            one.fractions or None,
            one.ions if one.HasField("ions") else None,
            tuple(one.warnings),
        )
        for one in request.doses
    ]
    selection = Selection(request.structure_set or None, None, request.accept_other_frame)
    given = {field.name: value for field, value in request.ListFields()}
    criteria = Criteria(**{key: given[key] for key in vars(Criteria()) if key in given})
    return compare_with(
        case_file, doses, protocol, selection, criteria, with_page=request.with_page
    )[1]


def _source(file: api.File) -> Source:
    return Source(file.name, file.data)
