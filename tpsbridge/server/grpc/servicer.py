"""The calls of PlanningService."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import grpc
from google.protobuf.message import Message
from google.protobuf.timestamp_pb2 import Timestamp
from grpc import StatusCode

from tpsbridge.result.folder import FILES
from tpsbridge.rpc.messages import BUSY, CHUNK_BYTES, MOST_DOSE_BYTES, require_known
from tpsbridge.server import registry, work
from tpsbridge.server.access import Logins
from tpsbridge.server.audit import Audit
from tpsbridge.server.cases import add_case
from tpsbridge.server.failures import RefusalError, abort, status_of
from tpsbridge.server.jobs import RESULT, Jobs, Snapshot
from tpsbridge.server.store import UNFINISHED, Case, Job, Row, Store
from tpsbridge.v1 import planning_pb2 as api
from tpsbridge.workers import Outcome, Worker
from tpsengine.errors import InputError

Context = grpc.ServicerContext
_SHORT = "inspections and evaluations"
# Each open call holds a thread. Bounding the long ones keeps threads for health and cancelling.
MOST_OPEN = {"watchers": 100, "uploads": 32, "downloads": 32, _SHORT: 16}
_PAGE, _LARGEST_PAGE = 100, 1000


@dataclass
class _Call:
    owner: str = "unknown"
    ids: dict[str, str] = field(default_factory=dict)


class Servicer:
    def __init__(
        self,
        store: Store,
        jobs: Jobs,
        helper: Worker,
        logins: Logins,
        audit: Audit,
        most_bytes: int,
    ) -> None:
        self._store, self._jobs, self._logins, self._audit = store, jobs, logins, audit
        self._helper, self._helping = helper, threading.Lock()
        self._most_bytes = most_bytes
        self._slots = {kind: threading.Semaphore(most) for kind, most in MOST_OPEN.items()}

    @contextmanager
    def _call(
        self, request: Message | None, context: Context, action: str, slot: str = "", **ids: str
    ) -> Iterator[_Call]:
        """Check the caller and the request, turn an exception into a status, and audit it."""
        # A client may put anything in an ID, and only ours are safe to log.
        call = _Call(
            ids={k: v if re.fullmatch("[0-9a-f]{32}", v) else "invalid" for k, v in ids.items()}
        )
        outcome, peer = "CANCELLED", context.peer()
        try:
            with ExitStack() as held:
                call.owner = self._logins.identify(context)
                if request is not None:
                    require_known(request)
                if slot:
                    if not self._slots[slot].acquire(blocking=False):
                        message = f"The server has {MOST_OPEN[slot]} {slot}. Try again later."
                        raise RefusalError(StatusCode.RESOURCE_EXHAUSTED, message, BUSY)
                    held.callback(self._slots[slot].release)
                yield call
            outcome = "OK"
        except grpc.RpcError:  # the client went away
            raise
        except Exception as error:
            status = status_of(error)
            outcome = status.code.name
            abort(context, status)
        finally:
            self._audit(call.owner, action, outcome, peer=peer, **call.ids)

    def _case_file(self, call: _Call, case_id: str) -> Path:
        return self._store.path(Case, self._store.get(Case, call.owner, case_id).id)

    def _page(self, kind: type[Row], owner: str, size: int, token: str) -> tuple[list[Row], str]:
        if size < 0 or not re.fullmatch("[0-9]{0,19}", token) or int(token or 0) >= 2**63:
            raise InputError("page_size is negative, or page_token is not from this list.")
        size = min(size or _PAGE, _LARGEST_PAGE)
        rows = self._store.select(
            kind, "owner = ? AND created_ns > ?", owner, int(token or 0), limit=size + 1
        )
        return rows[:size], str(rows[size - 1].created_ns) if len(rows) > size else ""

    def _help(
        self, context: Context, function: Callable[..., Outcome], *arguments: object
    ) -> Outcome:
        """Run short work beside the queue, and stop it if its caller leaves or runs out of time."""
        finished = threading.Event()

        def check(stage: str = "", done: float = 0) -> None:
            if not context.is_active():
                raise RefusalError(StatusCode.CANCELLED, "The call was cancelled.")

        while not self._helping.acquire(timeout=0.2):
            check()
        try:
            context.add_callback(lambda: None if finished.is_set() else self._helper.kill())
            return self._helper.call(function, *arguments, progress=check)
        finally:
            finished.set()
            self._helping.release()

    def UploadCase(
        self, pieces: Iterator[api.UploadCaseRequest], context: Context
    ) -> api.UploadCaseResponse:
        with self._call(None, context, "UploadCase", "uploads") as call:
            case = add_case(self._store, call.owner, pieces, self._most_bytes, context.is_active)
            call.ids["case"] = case.id
            return api.UploadCaseResponse(case=_case(case))

    def ListCases(self, request: api.ListCasesRequest, context: Context) -> api.ListCasesResponse:
        with self._call(request, context, "ListCases") as call:
            cases, token = self._page(Case, call.owner, request.page_size, request.page_token)
            return api.ListCasesResponse(cases=map(_case, cases), next_page_token=token)

    def DeleteCase(
        self, request: api.DeleteCaseRequest, context: Context
    ) -> api.DeleteCaseResponse:
        with (
            self._call(request, context, "DeleteCase", case=request.case_id) as call,
            self._store.lock,
        ):
            case = self._store.get(Case, call.owner, request.case_id)
            for job in self._store.select(Job, f"case_id = ? AND {UNFINISHED}", case.id):
                if not self._jobs.snapshot(job).job.ended:
                    message = f'Job "{job.id}" still needs the case. Wait for it, or cancel it.'
                    raise RefusalError(StatusCode.FAILED_PRECONDITION, message)
            self._store.delete(case)
            return api.DeleteCaseResponse()

    def InspectCase(
        self, request: api.InspectCaseRequest, context: Context
    ) -> api.InspectCaseResponse:
        with self._call(request, context, "InspectCase", _SHORT, case=request.case_id) as call:
            path = self._case_file(call, request.case_id)
            return api.InspectCaseResponse(json=self._help(context, work.inspect, path))

    def EvaluateDose(
        self, request: api.EvaluateDoseRequest, context: Context
    ) -> api.EvaluateDoseResponse:
        with self._call(request, context, "EvaluateDose", _SHORT, case=request.case_id) as call:
            path = self._case_file(call, request.case_id)
            for dose in (request.dose, *request.more_doses):
                registry.tidy(dose, "dose", MOST_DOSE_BYTES)
            found = self._help(context, work.evaluate, path, request.SerializeToString())
            return api.EvaluateDoseResponse(json=found)

    def CompareDoses(
        self, request: api.CompareDosesRequest, context: Context
    ) -> Iterator[api.CompareDosesResponse]:
        ids = {"case": request.case_id} if request.case_id else {}
        with self._call(request, context, "CompareDoses", _SHORT, **ids) as call:
            path = self._case_file(call, request.case_id) if request.case_id else None
            for one in request.doses:
                registry.tidy(one.dose, "dose", MOST_DOSE_BYTES)
            files = self._help(context, work.compare, path, request.SerializeToString())
            for name, data in files.items():
                for start in range(0, len(data), CHUNK_BYTES):
                    yield api.CompareDosesResponse(name=name, data=data[start:][:CHUNK_BYTES])

    def SubmitJob(self, request: api.SubmitJobRequest, context: Context) -> api.SubmitJobResponse:
        with self._call(request, context, "SubmitJob", case=request.case_id) as call:
            call.ids["job"] = job_id = self._jobs.submit(call.owner, request).id
            return api.SubmitJobResponse(job=_job(self._jobs.get(call.owner, job_id)))

    def GetJob(self, request: api.GetJobRequest, context: Context) -> api.GetJobResponse:
        with self._call(request, context, "GetJob", job=request.job_id) as call:
            return api.GetJobResponse(job=_job(self._jobs.get(call.owner, request.job_id)))

    def WatchJob(
        self, request: api.WatchJobRequest, context: Context
    ) -> Iterator[api.WatchJobResponse]:
        with self._call(request, context, "WatchJob", "watchers", job=request.job_id) as call:
            for snapshot in self._jobs.watch(call.owner, request.job_id, context.is_active):
                yield api.WatchJobResponse(job=_job(snapshot))
                _raise_failure(snapshot.job)

    def CancelJob(self, request: api.CancelJobRequest, context: Context) -> api.CancelJobResponse:
        with self._call(request, context, "CancelJob", job=request.job_id) as call:
            return api.CancelJobResponse(job=_job(self._jobs.cancel(call.owner, request.job_id)))

    def StopSearch(
        self, request: api.StopSearchRequest, context: Context
    ) -> api.StopSearchResponse:
        with self._call(request, context, "StopSearch", job=request.job_id) as call:
            return api.StopSearchResponse(
                job=_job(self._jobs.stop_search(call.owner, request.job_id))
            )

    def ListJobs(self, request: api.ListJobsRequest, context: Context) -> api.ListJobsResponse:
        with self._call(request, context, "ListJobs") as call, self._store.lock:
            jobs, token = self._page(Job, call.owner, request.page_size, request.page_token)
            return api.ListJobsResponse(
                jobs=[_job(self._jobs.snapshot(job)) for job in jobs], next_page_token=token
            )

    def DeleteJob(self, request: api.DeleteJobRequest, context: Context) -> api.DeleteJobResponse:
        with self._call(request, context, "DeleteJob", job=request.job_id) as call:
            self._jobs.delete(call.owner, request.job_id)
            return api.DeleteJobResponse()

    def DownloadResult(
        self, request: api.DownloadResultRequest, context: Context
    ) -> Iterator[api.DownloadResultResponse]:
        with (
            self._call(request, context, "DownloadResult", "downloads", job=request.job_id) as call,
            ExitStack() as opened,
        ):
            # All files are opened at once, so that deleting the job cannot cut the result short.
            with self._store.lock:
                _raise_failure(job := self._jobs.get(call.owner, request.job_id).job)
                if not job.ended:
                    message = "The job has not ended. Watch it until it has."
                    raise RefusalError(StatusCode.FAILED_PRECONDITION, message)
                folder = self._store.path(Job, job.id) / RESULT
                paths = sorted(path for path in folder.rglob("*") if path.is_file())
                files = {
                    p.relative_to(folder).as_posix(): opened.enter_context(p.open("rb"))
                    for p in paths
                }
            if not files.keys() >= set(FILES):
                raise RefusalError(
                    StatusCode.DATA_LOSS, "The result's files are gone from the server's disk."
                )
            for name, file in files.items():
                while data := file.read(CHUNK_BYTES):
                    yield api.DownloadResultResponse(name=name, data=data)


def _raise_failure(job: Job) -> None:
    if job.error_code:
        raise RefusalError(StatusCode[job.error_code], job.error, job.error_reason)


def _time(nanoseconds: int) -> Timestamp | None:
    return (
        Timestamp(seconds=nanoseconds // 10**9, nanos=nanoseconds % 10**9) if nanoseconds else None
    )


def _case(case: Case) -> api.Case:
    return api.Case(
        id=case.id,
        file_count=case.file_count,
        size_bytes=case.size_bytes,
        create_time=_time(case.created_ns),
    )


def _job(snapshot: Snapshot) -> api.Job:
    job = snapshot.job
    error = None
    if job.error_code:
        error = api.JobError(
            code=StatusCode[job.error_code].value[0], message=job.error, reason=job.error_reason
        )
    return api.Job(
        id=job.id,
        case_id=job.case_id,
        state=f"JOB_STATE_{job.state}",
        stage=snapshot.stage,
        done=snapshot.done,
        error=error,
        goals_met=None if job.goals_met is None else bool(job.goals_met),
        request_id=job.request_id,
        create_time=_time(job.created_ns),
        end_time=_time(job.ended_ns),
        host=job.host,
        delivery=f"DELIVERY_{job.delivery or 'UNSPECIFIED'}",
    )
