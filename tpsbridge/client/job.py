"""A job, as its client sees it."""

from dataclasses import dataclass
from datetime import UTC, datetime

from tpsbridge.v1 import planning_pb2 as api


@dataclass(frozen=True, kw_only=True)
class Job:
    """A job on the server, at one moment."""

    id: str
    case_id: str
    state: str  # "queued", "running", "succeeded", "failed" or "cancelled"
    stage: str
    done: float  # the share of the stage
    error: str | None
    goals_met: bool | None
    created: datetime
    host: str | None  # the DICOM host that sent the case
    delivery: str | None  # to that host: "pending", "sent" or "failed"


def job_of(message: api.Job) -> Job:
    delivery = api.Delivery.Name(message.delivery).removeprefix("DELIVERY_").lower()
    return Job(
        id=message.id,
        case_id=message.case_id,
        state=api.JobState.Name(message.state).removeprefix("JOB_STATE_").lower(),
        stage=message.stage,
        done=message.done,
        error=message.error.message or None,
        goals_met=message.goals_met if message.HasField("goals_met") else None,
        created=message.create_time.ToDatetime(UTC),
        host=message.host or None,
        delivery=delivery if message.delivery else None,
    )
