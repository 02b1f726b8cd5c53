"""What worker processes do for the server. Each function's last argument is its progress.

The engine is imported inside them, so that the server itself stays small.
"""

import json
import warnings
from contextlib import suppress
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING

from google.protobuf.message import DecodeError

from tpsbridge.dicom.files import File
from tpsbridge.dicom.selection import Selection
from tpsbridge.result.compared import Compared
from tpsbridge.rpc.messages import dose_options_from, protocol_from
from tpsbridge.text.sources import Choice, Source
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.progress import SEARCHING_FRONT, Progress, silent

if TYPE_CHECKING:
    from tpsbridge.case.model import Case

STOP = "stop"  # a file beside a job's request, which ends its search for a front
PLANNING_CASE = "planning.zip"  # beside it too
STRUCTURE_SET = "Structure set: "  # starts a report of progress that names it, and is no stage


def warm_up(progress: Progress) -> None:
    import tpsbridge.planning.pipeline  # noqa: F401

    quieten()


def quieten(progress: Progress = silent) -> None:
    """pydicom's warnings quote values, which may be a patient's name."""
    warnings.filterwarnings("ignore", module="pydicom")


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


def run_job(request_file: Path, case_file: Path, out: Path, progress: Progress) -> None:
    from tpsbridge.planning.pipeline import plan_with
    from tpsbridge.planning.recalculation import recompute_with

    def stoppable(stage: str, done: float) -> None:
        progress(stage, done)
        if stage == SEARCHING_FRONT and done and request_file.with_name(STOP).exists():
            raise KeyboardInterrupt

    progress("Reading", 0.0)
    request = api.SubmitJobRequest.FromString(request_file.read_bytes())
    planning = request_file.with_name(PLANNING_CASE) if request.register_case_id else None
    case = _case(case_file, planning, request)
    progress(STRUCTURE_SET + case.structure_set_label[:200], 0.0)
    if request.HasField("plan"):
        protocol = protocol_from(request.plan.protocol)
        result = plan_with(case, protocol, *choices(request.plan), stoppable)
    else:
        task = request.dose
        source = _source(task.plan)
        result = recompute_with(case, source, *choices(task), *dose_options_from(task), progress)
    result.write(out)


def init(case_file: Path, planning: Path | None, data: bytes, progress: Progress) -> str:
    from tpsbridge.toolkit.first_protocol import starting_protocol

    progress("Reading", 0.0)
    request = api.InitProtocolRequest.FromString(data)
    case, particle = _case(case_file, planning, request), request.particle or "proton"
    return starting_protocol(case, request.target or None, request.outline or None, particle)


def check_machine(machine: Choice, particle: str | None, progress: Progress) -> str:
    from tpsbridge.equipment.catalogue import chosen_machine
    from tpsbridge.report.machine import machine_figures

    return json.dumps(machine_figures(chosen_machine(machine, particle)))


def list_machines(registered: list[Path], progress: Progress) -> list[dict[str, str]]:
    from tpsbridge.toolkit import machines

    return [*machines.list_machines(), *map(machines.listed_file, registered)]


def naming(patient_id: str, paths: list[Path], progress: Progress) -> set[Path]:
    """Those of these cases, DICOM files and requests that hold a file of the patient."""
    from tpsbridge.dicom.read.patients import holds_patient, patient_id_of

    found = set()
    for number, path in enumerate(paths):
        progress("Reading", number / len(paths))
        if path.suffix == ".pb":
            with suppress(OSError, DecodeError):
                request = api.SubmitJobRequest.FromString(path.read_bytes())
                for data in (request.dose.plan.data, request.registration.data):
                    if patient_id_of(File("", len(data), partial(BytesIO, data))) == patient_id:
                        found.add(path)
        elif holds_patient(path, patient_id):
            found.add(path)
    return found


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


def _case(
    file: Path, planning: Path | None, request: api.SubmitJobRequest | api.InitProtocolRequest
) -> "Case":
    from tpsbridge.case.assembly import read_case_with

    selection = Selection(
        request.structure_set or None, request.ct_series or None, request.accept_other_frame
    )
    registration = _source(request.registration) if request.HasField("registration") else None
    return read_case_with(file, selection, planning, registration)


def _source(file: api.File) -> Source:
    return Source(file.name, file.data)
