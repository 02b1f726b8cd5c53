"""From the server's records to the API's messages."""

from google.protobuf.timestamp_pb2 import Timestamp
from grpc import StatusCode

from tpsbridge.server.jobs.queue import Snapshot
from tpsbridge.server.store import Case
from tpsbridge.v1 import planning_pb2 as api


def time_message(nanoseconds: int) -> Timestamp | None:
    return (
        Timestamp(seconds=nanoseconds // 10**9, nanos=nanoseconds % 10**9) if nanoseconds else None
    )


def case_message(case: Case) -> api.Case:
    return api.Case(
        id=case.id,
        file_count=case.file_count,
        size_bytes=case.size_bytes,
        create_time=time_message(case.created_ns),
    )


def job_message(snapshot: Snapshot) -> api.Job:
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
        create_time=time_message(job.created_ns),
        end_time=time_message(job.ended_ns),
        host=job.host,
        delivery=f"DELIVERY_{job.delivery or 'UNSPECIFIED'}",
        label=job.label,
        protocol=job.protocol,
        called=job.called,
        structure_set=job.structure_set,
        client=job.owner,
        queue_place=snapshot.place,
        start_time=time_message(job.started_ns),
        warning_count=job.warning_count,
    )
