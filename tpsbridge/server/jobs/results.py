"""A job's files in the data folder, and what its row repeats of them."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import IO, Any

from google.protobuf.message import DecodeError
from grpc import StatusCode

from tpsbridge.result.folder import FILES, SUMMARY
from tpsbridge.result.verdict import warnings_of
from tpsbridge.server.failures import RefusalError
from tpsbridge.server.jobs.requests import described
from tpsbridge.server.store import Job, Store
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.errors import InputError

REQUEST, RESULT = "request.pb", "result"  # in a job's folder


def request_of(store: Store, job: Job) -> api.SubmitJobRequest:
    return api.SubmitJobRequest.FromString((store.path(Job, job.id) / REQUEST).read_bytes())


def summary_of(store: Store, job: Job) -> dict[str, Any]:
    return dict(json.loads((store.path(Job, job.id) / RESULT / SUMMARY).read_bytes()))


def with_verdict(job: Job, summary: dict[str, Any]) -> Job:
    return replace(
        job, goals_met=bool(summary["goals_met"]), warning_count=len(warnings_of(summary))
    )


def describe_older(store: Store) -> None:
    """Jobs of format 1 did not say what they are."""
    for job in store.select(Job, "protocol = ''"):
        with suppress(OSError, DecodeError, InputError):
            store.save(replace(job, protocol=described(request_of(store, job))))


def raise_failure(job: Job) -> None:
    if job.error_code:
        raise RefusalError(StatusCode[job.error_code], job.error, job.error_reason)


@contextmanager
def opened_result(store: Store, job: Job) -> Iterator[dict[str, IO[bytes]]]:
    """All files are opened at once, so that deleting the job cannot cut the result short."""
    raise_failure(job)
    if not job.ended:
        message = "The job has not ended. Watch it until it has."
        raise RefusalError(StatusCode.FAILED_PRECONDITION, message)
    with ExitStack() as opened:
        with store.lock:
            folder = store.path(Job, store.get(Job, None, job.id).id) / RESULT
            files: dict[str, IO[bytes]] = {
                path.relative_to(folder).as_posix(): opened.enter_context(path.open("rb"))
                for path in sorted(folder.rglob("*"))
                if path.is_file()
            }
        if not files.keys() >= set(FILES):
            message = "The result's files are gone from the server's disk."
            raise RefusalError(StatusCode.DATA_LOSS, message)
        yield files
