"""A job, and a case that is to become one, as their client sees them."""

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
    label: str = ""
    protocol: str = ""  # in words
    called: str | None = None  # the AE title that the host called
    structure_set: str = ""  # its label, once the case has been read
    client: str = ""
    queue_place: int | None = None  # 1 if it starts next
    started: datetime | None = None
    ended: datetime | None = None
    warning_count: int = 0


@dataclass(frozen=True, kw_only=True)
class WaitingCase:
    """What a DICOM host has stored, and is no job yet."""

    host: str
    called: str
    patient_id: str
    structure_set: str  # its label, if one has come
    lacks: str
    received: datetime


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
        label=message.label,
        protocol=message.protocol,
        called=message.called or None,
        structure_set=message.structure_set,
        client=message.client,
        queue_place=message.queue_place or None,
        started=message.start_time.ToDatetime(UTC) if message.HasField("start_time") else None,
        ended=message.end_time.ToDatetime(UTC) if message.HasField("end_time") else None,
        warning_count=message.warning_count,
    )


def waiting_case_of(message: api.WaitingCase) -> WaitingCase:
    return WaitingCase(
        host=message.host,
        called=message.called,
        patient_id=message.patient_id,
        structure_set=message.structure_set,
        lacks=message.lacks,
        received=message.receive_time.ToDatetime(UTC),
    )
