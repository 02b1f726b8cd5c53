"""The page's addresses. None of them changes anything."""

import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import PurePosixPath
from shutil import copyfileobj
from typing import IO, Any

from grpc import StatusCode
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route

from tpsbridge.report.templates import render
from tpsbridge.result import verdict
from tpsbridge.rpc.messages import CHUNK_BYTES
from tpsbridge.server.failures import RefusalError
from tpsbridge.server.jobs.results import RESULT, opened_result, summary_of
from tpsbridge.server.logins import Caller
from tpsbridge.server.service import Service
from tpsbridge.server.store import Job
from tpsbridge.server.web.guard import guarded
from tpsbridge.server.web.metrics import Metrics
from tpsbridge.version import __version__

_PAGE = 100
_TYPES = {".html": "text/html", ".json": "application/json", ".dcm": "application/dicom"}


class Site:
    def __init__(self, service: Service, *, only_loopback: bool) -> None:
        self._service, self._metrics = service, Metrics(service)
        service.jobs.on_end = self._metrics.note_end
        views = (
            ("/", self._jobs, "ViewJobs"),
            ("/metrics", self._figures, ""),
            ("/jobs/{job}/", self._job, "ViewJob"),
            ("/jobs/{job}/result.zip", self._zip, "DownloadResult"),
            ("/jobs/{job}/{name:path}", self._file, "DownloadResult"),
        )
        routes = [
            Route(path, guarded(service, view, action, only_loopback=only_loopback))
            for path, view, action in views
        ]
        self.application = Starlette(routes=[Route("/healthz", self._health), *routes])

    async def _health(self, request: Request) -> Response:
        """It takes no thread, so that it answers while downloads hold them all."""
        faults = self._service.faults()
        return PlainTextResponse("\n".join(faults or ["ok"]) + "\n", 503 if faults else 200)

    def _figures(self, request: Request, caller: Caller) -> Response:
        return Response(generate_latest(self._metrics.registry), media_type=CONTENT_TYPE_LATEST)

    def _jobs(self, request: Request, caller: Caller) -> Response:
        service, before = self._service, request.query_params.get("before", "")
        before_ns = min(int(before) if re.fullmatch("[0-9]{1,19}", before) else 2**63, 2**63 - 1)
        with service.store.lock:
            jobs = service.store.newest(caller.reach, before_ns, _PAGE + 1)
            shown = service.jobs.snapshots(jobs[:_PAGE])
        return _page(
            "jobs.html.j2",
            caller,
            jobs=shown,
            older=jobs[_PAGE - 1].created_ns if len(jobs) > _PAGE else None,
            waiting=service.waiting(caller.reach),
            faults=service.faults(),
        )

    def _job(self, request: Request, caller: Caller) -> Response:
        store = self._service.store
        found, result = self._service.jobs.get(caller.reach, request.path_params["job"]), None
        with suppress(OSError):  # the page then says that the files are gone
            if found.job.state == "SUCCEEDED":
                summary, folder = summary_of(store, found.job), store.path(Job, found.job.id)
                paths = sorted(path for path in (folder / RESULT).rglob("*") if path.is_file())
                result = {
                    "goals": verdict.deciding_goals(summary),
                    "robust": verdict.worst_case_decides(summary),
                    "of_sum": "sum" in summary.get("previous", {}),
                    "warnings": verdict.warnings_of(summary),
                    "notes": verdict.routine_notes(summary),
                    "plan_label": summary.get("plan", {}).get("label"),
                    "files": [path.relative_to(folder / RESULT).as_posix() for path in paths],
                }
        return _page(
            "job.html.j2", caller, one=found, result=result, about_obstacles=verdict.about_obstacles
        )

    def _file(self, request: Request, caller: Caller) -> Response:
        job = self._service.jobs.get(caller.reach, request.path_params["job"]).job
        with opened_result(self._service.store, job) as files:
            if not (file := files.get(name := request.path_params["name"])):
                raise RefusalError(StatusCode.NOT_FOUND, "The result has no such file.")
            kind = _TYPES.get(PurePosixPath(name).suffix, "application/octet-stream")
            return Response(file.read(), media_type=kind)

    def _zip(self, request: Request, caller: Caller) -> Response:
        store = self._service.store
        job = self._service.jobs.get(caller.reach, request.path_params["job"]).job
        with opened_result(store, job) as files:
            packed = tempfile.TemporaryFile(dir=store.root / "tmp")  # noqa: SIM115
            with zipfile.ZipFile(packed, "w") as archive:
                for name, file in files.items():
                    with archive.open(name, "w") as member:
                        copyfileobj(file, member)
        headers = {
            "Content-Length": str(packed.tell()),
            "Content-Disposition": f'attachment; filename="{job.id}.zip"',
        }
        return StreamingResponse(_pieces(packed), headers=headers, media_type="application/zip")


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while data := file.read(CHUNK_BYTES):
            yield data


def _page(template: str, caller: Caller, **values: Any) -> Response:
    return HTMLResponse(render(template, caller=caller, version=__version__, when=_when, **values))


def _when(time_ns: int) -> str:
    return f"{datetime.fromtimestamp(time_ns / 1e9).astimezone():%Y-%m-%d %H:%M:%S %Z}"
