import datetime

from google.protobuf import timestamp_pb2 as _timestamp_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class JobState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    JOB_STATE_UNSPECIFIED: _ClassVar[JobState]
    JOB_STATE_QUEUED: _ClassVar[JobState]
    JOB_STATE_RUNNING: _ClassVar[JobState]
    JOB_STATE_SUCCEEDED: _ClassVar[JobState]
    JOB_STATE_FAILED: _ClassVar[JobState]
    JOB_STATE_CANCELLED: _ClassVar[JobState]

class Delivery(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    DELIVERY_UNSPECIFIED: _ClassVar[Delivery]
    DELIVERY_PENDING: _ClassVar[Delivery]
    DELIVERY_SENT: _ClassVar[Delivery]
    DELIVERY_FAILED: _ClassVar[Delivery]
JOB_STATE_UNSPECIFIED: JobState
JOB_STATE_QUEUED: JobState
JOB_STATE_RUNNING: JobState
JOB_STATE_SUCCEEDED: JobState
JOB_STATE_FAILED: JobState
JOB_STATE_CANCELLED: JobState
DELIVERY_UNSPECIFIED: Delivery
DELIVERY_PENDING: Delivery
DELIVERY_SENT: Delivery
DELIVERY_FAILED: Delivery

class GetServerRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetServerResponse(_message.Message):
    __slots__ = ("version", "client", "administrator")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    CLIENT_FIELD_NUMBER: _ClassVar[int]
    ADMINISTRATOR_FIELD_NUMBER: _ClassVar[int]
    version: str
    client: str
    administrator: bool
    def __init__(self, version: _Optional[str] = ..., client: _Optional[str] = ..., administrator: _Optional[bool] = ...) -> None: ...

class ListMachinesRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListMachinesResponse(_message.Message):
    __slots__ = ("machines",)
    MACHINES_FIELD_NUMBER: _ClassVar[int]
    machines: _containers.RepeatedCompositeFieldContainer[ListedMachine]
    def __init__(self, machines: _Optional[_Iterable[_Union[ListedMachine, _Mapping]]] = ...) -> None: ...

class ListedMachine(_message.Message):
    __slots__ = ("name", "particle", "energies")
    NAME_FIELD_NUMBER: _ClassVar[int]
    PARTICLE_FIELD_NUMBER: _ClassVar[int]
    ENERGIES_FIELD_NUMBER: _ClassVar[int]
    name: str
    particle: str
    energies: str
    def __init__(self, name: _Optional[str] = ..., particle: _Optional[str] = ..., energies: _Optional[str] = ...) -> None: ...

class CheckMachineRequest(_message.Message):
    __slots__ = ("machine", "machine_file", "particle")
    MACHINE_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FILE_FIELD_NUMBER: _ClassVar[int]
    PARTICLE_FIELD_NUMBER: _ClassVar[int]
    machine: str
    machine_file: File
    particle: str
    def __init__(self, machine: _Optional[str] = ..., machine_file: _Optional[_Union[File, _Mapping]] = ..., particle: _Optional[str] = ...) -> None: ...

class CheckMachineResponse(_message.Message):
    __slots__ = ("json",)
    JSON_FIELD_NUMBER: _ClassVar[int]
    json: str
    def __init__(self, json: _Optional[str] = ...) -> None: ...

class InitProtocolRequest(_message.Message):
    __slots__ = ("case_id", "structure_set", "ct_series", "accept_other_frame", "register_case_id", "registration", "target", "outline", "particle")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_SET_FIELD_NUMBER: _ClassVar[int]
    CT_SERIES_FIELD_NUMBER: _ClassVar[int]
    ACCEPT_OTHER_FRAME_FIELD_NUMBER: _ClassVar[int]
    REGISTER_CASE_ID_FIELD_NUMBER: _ClassVar[int]
    REGISTRATION_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    OUTLINE_FIELD_NUMBER: _ClassVar[int]
    PARTICLE_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    structure_set: str
    ct_series: str
    accept_other_frame: bool
    register_case_id: str
    registration: File
    target: str
    outline: str
    particle: str
    def __init__(self, case_id: _Optional[str] = ..., structure_set: _Optional[str] = ..., ct_series: _Optional[str] = ..., accept_other_frame: _Optional[bool] = ..., register_case_id: _Optional[str] = ..., registration: _Optional[_Union[File, _Mapping]] = ..., target: _Optional[str] = ..., outline: _Optional[str] = ..., particle: _Optional[str] = ...) -> None: ...

class InitProtocolResponse(_message.Message):
    __slots__ = ("yaml",)
    YAML_FIELD_NUMBER: _ClassVar[int]
    yaml: str
    def __init__(self, yaml: _Optional[str] = ...) -> None: ...

class ListWaitingCasesRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ListWaitingCasesResponse(_message.Message):
    __slots__ = ("cases",)
    CASES_FIELD_NUMBER: _ClassVar[int]
    cases: _containers.RepeatedCompositeFieldContainer[WaitingCase]
    def __init__(self, cases: _Optional[_Iterable[_Union[WaitingCase, _Mapping]]] = ...) -> None: ...

class WaitingCase(_message.Message):
    __slots__ = ("host", "called", "patient_id", "structure_set", "lacks", "receive_time")
    HOST_FIELD_NUMBER: _ClassVar[int]
    CALLED_FIELD_NUMBER: _ClassVar[int]
    PATIENT_ID_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_SET_FIELD_NUMBER: _ClassVar[int]
    LACKS_FIELD_NUMBER: _ClassVar[int]
    RECEIVE_TIME_FIELD_NUMBER: _ClassVar[int]
    host: str
    called: str
    patient_id: str
    structure_set: str
    lacks: str
    receive_time: _timestamp_pb2.Timestamp
    def __init__(self, host: _Optional[str] = ..., called: _Optional[str] = ..., patient_id: _Optional[str] = ..., structure_set: _Optional[str] = ..., lacks: _Optional[str] = ..., receive_time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class ResendResultRequest(_message.Message):
    __slots__ = ("job_id",)
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    def __init__(self, job_id: _Optional[str] = ...) -> None: ...

class ResendResultResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: Job
    def __init__(self, job: _Optional[_Union[Job, _Mapping]] = ...) -> None: ...

class ErasePatientRequest(_message.Message):
    __slots__ = ("patient_id",)
    PATIENT_ID_FIELD_NUMBER: _ClassVar[int]
    patient_id: str
    def __init__(self, patient_id: _Optional[str] = ...) -> None: ...

class ErasePatientResponse(_message.Message):
    __slots__ = ("jobs", "cases", "inbox_files")
    JOBS_FIELD_NUMBER: _ClassVar[int]
    CASES_FIELD_NUMBER: _ClassVar[int]
    INBOX_FILES_FIELD_NUMBER: _ClassVar[int]
    jobs: int
    cases: int
    inbox_files: int
    def __init__(self, jobs: _Optional[int] = ..., cases: _Optional[int] = ..., inbox_files: _Optional[int] = ...) -> None: ...

class DownloadBackupRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class DownloadBackupResponse(_message.Message):
    __slots__ = ("name", "data", "modify_time")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    MODIFY_TIME_FIELD_NUMBER: _ClassVar[int]
    name: str
    data: bytes
    modify_time: _timestamp_pb2.Timestamp
    def __init__(self, name: _Optional[str] = ..., data: _Optional[bytes] = ..., modify_time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class UploadCaseRequest(_message.Message):
    __slots__ = ("name", "data", "total_bytes")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    TOTAL_BYTES_FIELD_NUMBER: _ClassVar[int]
    name: str
    data: bytes
    total_bytes: int
    def __init__(self, name: _Optional[str] = ..., data: _Optional[bytes] = ..., total_bytes: _Optional[int] = ...) -> None: ...

class UploadCaseResponse(_message.Message):
    __slots__ = ("case",)
    CASE_FIELD_NUMBER: _ClassVar[int]
    case: Case
    def __init__(self, case: _Optional[_Union[Case, _Mapping]] = ...) -> None: ...

class Case(_message.Message):
    __slots__ = ("id", "file_count", "size_bytes", "create_time")
    ID_FIELD_NUMBER: _ClassVar[int]
    FILE_COUNT_FIELD_NUMBER: _ClassVar[int]
    SIZE_BYTES_FIELD_NUMBER: _ClassVar[int]
    CREATE_TIME_FIELD_NUMBER: _ClassVar[int]
    id: str
    file_count: int
    size_bytes: int
    create_time: _timestamp_pb2.Timestamp
    def __init__(self, id: _Optional[str] = ..., file_count: _Optional[int] = ..., size_bytes: _Optional[int] = ..., create_time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ...) -> None: ...

class ListCasesRequest(_message.Message):
    __slots__ = ("page_size", "page_token")
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    page_size: int
    page_token: str
    def __init__(self, page_size: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class ListCasesResponse(_message.Message):
    __slots__ = ("cases", "next_page_token")
    CASES_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    cases: _containers.RepeatedCompositeFieldContainer[Case]
    next_page_token: str
    def __init__(self, cases: _Optional[_Iterable[_Union[Case, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class DeleteCaseRequest(_message.Message):
    __slots__ = ("case_id",)
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    def __init__(self, case_id: _Optional[str] = ...) -> None: ...

class DeleteCaseResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class InspectCaseRequest(_message.Message):
    __slots__ = ("case_id",)
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    def __init__(self, case_id: _Optional[str] = ...) -> None: ...

class InspectCaseResponse(_message.Message):
    __slots__ = ("json",)
    JSON_FIELD_NUMBER: _ClassVar[int]
    json: str
    def __init__(self, json: _Optional[str] = ...) -> None: ...

class EvaluateDoseRequest(_message.Message):
    __slots__ = ("case_id", "structure_set", "dose", "protocol", "accept_other_frame", "metrics", "target", "prescription_gy", "more_doses", "fractions")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_SET_FIELD_NUMBER: _ClassVar[int]
    DOSE_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    ACCEPT_OTHER_FRAME_FIELD_NUMBER: _ClassVar[int]
    METRICS_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    PRESCRIPTION_GY_FIELD_NUMBER: _ClassVar[int]
    MORE_DOSES_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    structure_set: str
    dose: File
    protocol: Protocol
    accept_other_frame: bool
    metrics: _containers.RepeatedScalarFieldContainer[str]
    target: str
    prescription_gy: float
    more_doses: _containers.RepeatedCompositeFieldContainer[File]
    fractions: int
    def __init__(self, case_id: _Optional[str] = ..., structure_set: _Optional[str] = ..., dose: _Optional[_Union[File, _Mapping]] = ..., protocol: _Optional[_Union[Protocol, _Mapping]] = ..., accept_other_frame: _Optional[bool] = ..., metrics: _Optional[_Iterable[str]] = ..., target: _Optional[str] = ..., prescription_gy: _Optional[float] = ..., more_doses: _Optional[_Iterable[_Union[File, _Mapping]]] = ..., fractions: _Optional[int] = ...) -> None: ...

class EvaluateDoseResponse(_message.Message):
    __slots__ = ("json",)
    JSON_FIELD_NUMBER: _ClassVar[int]
    json: str
    def __init__(self, json: _Optional[str] = ...) -> None: ...

class CompareDosesRequest(_message.Message):
    __slots__ = ("doses", "case_id", "structure_set", "accept_other_frame", "protocol", "percent", "mm", "threshold_percent", "local", "with_page")
    DOSES_FIELD_NUMBER: _ClassVar[int]
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_SET_FIELD_NUMBER: _ClassVar[int]
    ACCEPT_OTHER_FRAME_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    PERCENT_FIELD_NUMBER: _ClassVar[int]
    MM_FIELD_NUMBER: _ClassVar[int]
    THRESHOLD_PERCENT_FIELD_NUMBER: _ClassVar[int]
    LOCAL_FIELD_NUMBER: _ClassVar[int]
    WITH_PAGE_FIELD_NUMBER: _ClassVar[int]
    doses: _containers.RepeatedCompositeFieldContainer[ComparedDose]
    case_id: str
    structure_set: str
    accept_other_frame: bool
    protocol: Protocol
    percent: float
    mm: float
    threshold_percent: float
    local: bool
    with_page: bool
    def __init__(self, doses: _Optional[_Iterable[_Union[ComparedDose, _Mapping]]] = ..., case_id: _Optional[str] = ..., structure_set: _Optional[str] = ..., accept_other_frame: _Optional[bool] = ..., protocol: _Optional[_Union[Protocol, _Mapping]] = ..., percent: _Optional[float] = ..., mm: _Optional[float] = ..., threshold_percent: _Optional[float] = ..., local: _Optional[bool] = ..., with_page: _Optional[bool] = ...) -> None: ...

class ComparedDose(_message.Message):
    __slots__ = ("name", "dose", "fractions", "ions", "warnings")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DOSE_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_FIELD_NUMBER: _ClassVar[int]
    IONS_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    name: str
    dose: File
    fractions: int
    ions: bool
    warnings: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, name: _Optional[str] = ..., dose: _Optional[_Union[File, _Mapping]] = ..., fractions: _Optional[int] = ..., ions: _Optional[bool] = ..., warnings: _Optional[_Iterable[str]] = ...) -> None: ...

class CompareDosesResponse(_message.Message):
    __slots__ = ("name", "data")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    name: str
    data: bytes
    def __init__(self, name: _Optional[str] = ..., data: _Optional[bytes] = ...) -> None: ...

class SubmitJobRequest(_message.Message):
    __slots__ = ("case_id", "structure_set", "plan", "dose", "request_id", "ct_series", "accept_other_frame", "register_case_id", "registration", "label")
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_SET_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    DOSE_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    CT_SERIES_FIELD_NUMBER: _ClassVar[int]
    ACCEPT_OTHER_FRAME_FIELD_NUMBER: _ClassVar[int]
    REGISTER_CASE_ID_FIELD_NUMBER: _ClassVar[int]
    REGISTRATION_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    case_id: str
    structure_set: str
    plan: PlanTask
    dose: DoseTask
    request_id: str
    ct_series: str
    accept_other_frame: bool
    register_case_id: str
    registration: File
    label: str
    def __init__(self, case_id: _Optional[str] = ..., structure_set: _Optional[str] = ..., plan: _Optional[_Union[PlanTask, _Mapping]] = ..., dose: _Optional[_Union[DoseTask, _Mapping]] = ..., request_id: _Optional[str] = ..., ct_series: _Optional[str] = ..., accept_other_frame: _Optional[bool] = ..., register_case_id: _Optional[str] = ..., registration: _Optional[_Union[File, _Mapping]] = ..., label: _Optional[str] = ...) -> None: ...

class DoseTask(_message.Message):
    __slots__ = ("plan", "machine", "machine_file", "ct_calibration", "ct_calibration_file", "grid_mm", "rbe", "outline", "protocol", "engine", "protons", "uncertainty_percent", "seed", "setup_mm", "range_percent")
    PLAN_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FILE_FIELD_NUMBER: _ClassVar[int]
    CT_CALIBRATION_FIELD_NUMBER: _ClassVar[int]
    CT_CALIBRATION_FILE_FIELD_NUMBER: _ClassVar[int]
    GRID_MM_FIELD_NUMBER: _ClassVar[int]
    RBE_FIELD_NUMBER: _ClassVar[int]
    OUTLINE_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    ENGINE_FIELD_NUMBER: _ClassVar[int]
    PROTONS_FIELD_NUMBER: _ClassVar[int]
    UNCERTAINTY_PERCENT_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    SETUP_MM_FIELD_NUMBER: _ClassVar[int]
    RANGE_PERCENT_FIELD_NUMBER: _ClassVar[int]
    plan: File
    machine: str
    machine_file: File
    ct_calibration: str
    ct_calibration_file: File
    grid_mm: float
    rbe: float
    outline: str
    protocol: Protocol
    engine: str
    protons: int
    uncertainty_percent: float
    seed: int
    setup_mm: float
    range_percent: float
    def __init__(self, plan: _Optional[_Union[File, _Mapping]] = ..., machine: _Optional[str] = ..., machine_file: _Optional[_Union[File, _Mapping]] = ..., ct_calibration: _Optional[str] = ..., ct_calibration_file: _Optional[_Union[File, _Mapping]] = ..., grid_mm: _Optional[float] = ..., rbe: _Optional[float] = ..., outline: _Optional[str] = ..., protocol: _Optional[_Union[Protocol, _Mapping]] = ..., engine: _Optional[str] = ..., protons: _Optional[int] = ..., uncertainty_percent: _Optional[float] = ..., seed: _Optional[int] = ..., setup_mm: _Optional[float] = ..., range_percent: _Optional[float] = ...) -> None: ...

class PlanTask(_message.Message):
    __slots__ = ("protocol", "machine_file", "ct_calibration_file")
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FILE_FIELD_NUMBER: _ClassVar[int]
    CT_CALIBRATION_FILE_FIELD_NUMBER: _ClassVar[int]
    protocol: Protocol
    machine_file: File
    ct_calibration_file: File
    def __init__(self, protocol: _Optional[_Union[Protocol, _Mapping]] = ..., machine_file: _Optional[_Union[File, _Mapping]] = ..., ct_calibration_file: _Optional[_Union[File, _Mapping]] = ...) -> None: ...

class File(_message.Message):
    __slots__ = ("name", "data")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    name: str
    data: bytes
    def __init__(self, name: _Optional[str] = ..., data: _Optional[bytes] = ...) -> None: ...

class SubmitJobResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: Job
    def __init__(self, job: _Optional[_Union[Job, _Mapping]] = ...) -> None: ...

class Job(_message.Message):
    __slots__ = ("id", "case_id", "state", "stage", "done", "error", "goals_met", "request_id", "create_time", "end_time", "host", "delivery", "label", "protocol", "called", "structure_set", "client", "queue_place", "start_time", "warning_count")
    ID_FIELD_NUMBER: _ClassVar[int]
    CASE_ID_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    STAGE_FIELD_NUMBER: _ClassVar[int]
    DONE_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    GOALS_MET_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    CREATE_TIME_FIELD_NUMBER: _ClassVar[int]
    END_TIME_FIELD_NUMBER: _ClassVar[int]
    HOST_FIELD_NUMBER: _ClassVar[int]
    DELIVERY_FIELD_NUMBER: _ClassVar[int]
    LABEL_FIELD_NUMBER: _ClassVar[int]
    PROTOCOL_FIELD_NUMBER: _ClassVar[int]
    CALLED_FIELD_NUMBER: _ClassVar[int]
    STRUCTURE_SET_FIELD_NUMBER: _ClassVar[int]
    CLIENT_FIELD_NUMBER: _ClassVar[int]
    QUEUE_PLACE_FIELD_NUMBER: _ClassVar[int]
    START_TIME_FIELD_NUMBER: _ClassVar[int]
    WARNING_COUNT_FIELD_NUMBER: _ClassVar[int]
    id: str
    case_id: str
    state: JobState
    stage: str
    done: float
    error: JobError
    goals_met: bool
    request_id: str
    create_time: _timestamp_pb2.Timestamp
    end_time: _timestamp_pb2.Timestamp
    host: str
    delivery: Delivery
    label: str
    protocol: str
    called: str
    structure_set: str
    client: str
    queue_place: int
    start_time: _timestamp_pb2.Timestamp
    warning_count: int
    def __init__(self, id: _Optional[str] = ..., case_id: _Optional[str] = ..., state: _Optional[_Union[JobState, str]] = ..., stage: _Optional[str] = ..., done: _Optional[float] = ..., error: _Optional[_Union[JobError, _Mapping]] = ..., goals_met: _Optional[bool] = ..., request_id: _Optional[str] = ..., create_time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., end_time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., host: _Optional[str] = ..., delivery: _Optional[_Union[Delivery, str]] = ..., label: _Optional[str] = ..., protocol: _Optional[str] = ..., called: _Optional[str] = ..., structure_set: _Optional[str] = ..., client: _Optional[str] = ..., queue_place: _Optional[int] = ..., start_time: _Optional[_Union[datetime.datetime, _timestamp_pb2.Timestamp, _Mapping]] = ..., warning_count: _Optional[int] = ...) -> None: ...

class JobError(_message.Message):
    __slots__ = ("code", "message", "reason")
    CODE_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    code: int
    message: str
    reason: str
    def __init__(self, code: _Optional[int] = ..., message: _Optional[str] = ..., reason: _Optional[str] = ...) -> None: ...

class GetJobRequest(_message.Message):
    __slots__ = ("job_id",)
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    def __init__(self, job_id: _Optional[str] = ...) -> None: ...

class GetJobResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: Job
    def __init__(self, job: _Optional[_Union[Job, _Mapping]] = ...) -> None: ...

class WatchJobRequest(_message.Message):
    __slots__ = ("job_id",)
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    def __init__(self, job_id: _Optional[str] = ...) -> None: ...

class WatchJobResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: Job
    def __init__(self, job: _Optional[_Union[Job, _Mapping]] = ...) -> None: ...

class CancelJobRequest(_message.Message):
    __slots__ = ("job_id",)
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    def __init__(self, job_id: _Optional[str] = ...) -> None: ...

class CancelJobResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: Job
    def __init__(self, job: _Optional[_Union[Job, _Mapping]] = ...) -> None: ...

class StopSearchRequest(_message.Message):
    __slots__ = ("job_id",)
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    def __init__(self, job_id: _Optional[str] = ...) -> None: ...

class StopSearchResponse(_message.Message):
    __slots__ = ("job",)
    JOB_FIELD_NUMBER: _ClassVar[int]
    job: Job
    def __init__(self, job: _Optional[_Union[Job, _Mapping]] = ...) -> None: ...

class ListJobsRequest(_message.Message):
    __slots__ = ("page_size", "page_token", "all_clients")
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    ALL_CLIENTS_FIELD_NUMBER: _ClassVar[int]
    page_size: int
    page_token: str
    all_clients: bool
    def __init__(self, page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., all_clients: _Optional[bool] = ...) -> None: ...

class ListJobsResponse(_message.Message):
    __slots__ = ("jobs", "next_page_token")
    JOBS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    jobs: _containers.RepeatedCompositeFieldContainer[Job]
    next_page_token: str
    def __init__(self, jobs: _Optional[_Iterable[_Union[Job, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class DeleteJobRequest(_message.Message):
    __slots__ = ("job_id",)
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    def __init__(self, job_id: _Optional[str] = ...) -> None: ...

class DeleteJobResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class DownloadResultRequest(_message.Message):
    __slots__ = ("job_id",)
    JOB_ID_FIELD_NUMBER: _ClassVar[int]
    job_id: str
    def __init__(self, job_id: _Optional[str] = ...) -> None: ...

class DownloadResultResponse(_message.Message):
    __slots__ = ("name", "data")
    NAME_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    name: str
    data: bytes
    def __init__(self, name: _Optional[str] = ..., data: _Optional[bytes] = ...) -> None: ...

class Protocol(_message.Message):
    __slots__ = ("version", "particle", "machine", "ct_calibration", "rbe", "prescription", "outline", "beams", "grid_mm", "spots", "method", "objectives", "goals", "seed", "aliases", "overrides", "arcs", "dose", "robustness", "angle_search", "extra_objectives", "pursue_goals", "normalise", "optional_rois", "export_beam_doses", "biology", "let_objectives", "ntcp", "ntcp_models", "previous", "plan_label", "plan_name")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    PARTICLE_FIELD_NUMBER: _ClassVar[int]
    MACHINE_FIELD_NUMBER: _ClassVar[int]
    CT_CALIBRATION_FIELD_NUMBER: _ClassVar[int]
    RBE_FIELD_NUMBER: _ClassVar[int]
    PRESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    OUTLINE_FIELD_NUMBER: _ClassVar[int]
    BEAMS_FIELD_NUMBER: _ClassVar[int]
    GRID_MM_FIELD_NUMBER: _ClassVar[int]
    SPOTS_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    OBJECTIVES_FIELD_NUMBER: _ClassVar[int]
    GOALS_FIELD_NUMBER: _ClassVar[int]
    SEED_FIELD_NUMBER: _ClassVar[int]
    ALIASES_FIELD_NUMBER: _ClassVar[int]
    OVERRIDES_FIELD_NUMBER: _ClassVar[int]
    ARCS_FIELD_NUMBER: _ClassVar[int]
    DOSE_FIELD_NUMBER: _ClassVar[int]
    ROBUSTNESS_FIELD_NUMBER: _ClassVar[int]
    ANGLE_SEARCH_FIELD_NUMBER: _ClassVar[int]
    EXTRA_OBJECTIVES_FIELD_NUMBER: _ClassVar[int]
    PURSUE_GOALS_FIELD_NUMBER: _ClassVar[int]
    NORMALISE_FIELD_NUMBER: _ClassVar[int]
    OPTIONAL_ROIS_FIELD_NUMBER: _ClassVar[int]
    EXPORT_BEAM_DOSES_FIELD_NUMBER: _ClassVar[int]
    BIOLOGY_FIELD_NUMBER: _ClassVar[int]
    LET_OBJECTIVES_FIELD_NUMBER: _ClassVar[int]
    NTCP_FIELD_NUMBER: _ClassVar[int]
    NTCP_MODELS_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_FIELD_NUMBER: _ClassVar[int]
    PLAN_LABEL_FIELD_NUMBER: _ClassVar[int]
    PLAN_NAME_FIELD_NUMBER: _ClassVar[int]
    version: int
    particle: str
    machine: str
    ct_calibration: str
    rbe: float
    prescription: Prescription
    outline: str
    beams: _containers.RepeatedCompositeFieldContainer[Beam]
    grid_mm: float
    spots: Spots
    method: Method
    objectives: _containers.RepeatedCompositeFieldContainer[Objective]
    goals: _containers.RepeatedScalarFieldContainer[str]
    seed: int
    aliases: _containers.RepeatedCompositeFieldContainer[Alias]
    overrides: _containers.RepeatedCompositeFieldContainer[Override]
    arcs: _containers.RepeatedCompositeFieldContainer[Arc]
    dose: Dose
    robustness: Robustness
    angle_search: AngleSearch
    extra_objectives: _containers.RepeatedCompositeFieldContainer[Objective]
    pursue_goals: bool
    normalise: str
    optional_rois: _containers.RepeatedScalarFieldContainer[str]
    export_beam_doses: bool
    biology: Biology
    let_objectives: _containers.RepeatedCompositeFieldContainer[LetObjective]
    ntcp: _containers.RepeatedCompositeFieldContainer[Ntcp]
    ntcp_models: _containers.RepeatedCompositeFieldContainer[NtcpModel]
    previous: Previous
    plan_label: str
    plan_name: str
    def __init__(self, version: _Optional[int] = ..., particle: _Optional[str] = ..., machine: _Optional[str] = ..., ct_calibration: _Optional[str] = ..., rbe: _Optional[float] = ..., prescription: _Optional[_Union[Prescription, _Mapping]] = ..., outline: _Optional[str] = ..., beams: _Optional[_Iterable[_Union[Beam, _Mapping]]] = ..., grid_mm: _Optional[float] = ..., spots: _Optional[_Union[Spots, _Mapping]] = ..., method: _Optional[_Union[Method, _Mapping]] = ..., objectives: _Optional[_Iterable[_Union[Objective, _Mapping]]] = ..., goals: _Optional[_Iterable[str]] = ..., seed: _Optional[int] = ..., aliases: _Optional[_Iterable[_Union[Alias, _Mapping]]] = ..., overrides: _Optional[_Iterable[_Union[Override, _Mapping]]] = ..., arcs: _Optional[_Iterable[_Union[Arc, _Mapping]]] = ..., dose: _Optional[_Union[Dose, _Mapping]] = ..., robustness: _Optional[_Union[Robustness, _Mapping]] = ..., angle_search: _Optional[_Union[AngleSearch, _Mapping]] = ..., extra_objectives: _Optional[_Iterable[_Union[Objective, _Mapping]]] = ..., pursue_goals: _Optional[bool] = ..., normalise: _Optional[str] = ..., optional_rois: _Optional[_Iterable[str]] = ..., export_beam_doses: _Optional[bool] = ..., biology: _Optional[_Union[Biology, _Mapping]] = ..., let_objectives: _Optional[_Iterable[_Union[LetObjective, _Mapping]]] = ..., ntcp: _Optional[_Iterable[_Union[Ntcp, _Mapping]]] = ..., ntcp_models: _Optional[_Iterable[_Union[NtcpModel, _Mapping]]] = ..., previous: _Optional[_Union[Previous, _Mapping]] = ..., plan_label: _Optional[str] = ..., plan_name: _Optional[str] = ...) -> None: ...

class Previous(_message.Message):
    __slots__ = ("beams", "fractions", "spots", "dose", "prescribed", "plan", "doses")
    BEAMS_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_FIELD_NUMBER: _ClassVar[int]
    SPOTS_FIELD_NUMBER: _ClassVar[int]
    DOSE_FIELD_NUMBER: _ClassVar[int]
    PRESCRIBED_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    DOSES_FIELD_NUMBER: _ClassVar[int]
    beams: bool
    fractions: bool
    spots: bool
    dose: str
    prescribed: str
    plan: str
    doses: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, beams: _Optional[bool] = ..., fractions: _Optional[bool] = ..., spots: _Optional[bool] = ..., dose: _Optional[str] = ..., prescribed: _Optional[str] = ..., plan: _Optional[str] = ..., doses: _Optional[_Iterable[str]] = ...) -> None: ...

class Ntcp(_message.Message):
    __slots__ = ("model", "factors")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    FACTORS_FIELD_NUMBER: _ClassVar[int]
    model: str
    factors: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, model: _Optional[str] = ..., factors: _Optional[_Iterable[str]] = ...) -> None: ...

class NtcpModel(_message.Message):
    __slots__ = ("name", "type", "endpoint", "source", "roi", "td50_gy", "m", "n", "alpha_beta_gy", "constant", "terms", "factors")
    NAME_FIELD_NUMBER: _ClassVar[int]
    TYPE_FIELD_NUMBER: _ClassVar[int]
    ENDPOINT_FIELD_NUMBER: _ClassVar[int]
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    ROI_FIELD_NUMBER: _ClassVar[int]
    TD50_GY_FIELD_NUMBER: _ClassVar[int]
    M_FIELD_NUMBER: _ClassVar[int]
    N_FIELD_NUMBER: _ClassVar[int]
    ALPHA_BETA_GY_FIELD_NUMBER: _ClassVar[int]
    CONSTANT_FIELD_NUMBER: _ClassVar[int]
    TERMS_FIELD_NUMBER: _ClassVar[int]
    FACTORS_FIELD_NUMBER: _ClassVar[int]
    name: str
    type: str
    endpoint: str
    source: str
    roi: str
    td50_gy: float
    m: float
    n: float
    alpha_beta_gy: float
    constant: float
    terms: _containers.RepeatedCompositeFieldContainer[NtcpTerm]
    factors: _containers.RepeatedCompositeFieldContainer[NtcpFactor]
    def __init__(self, name: _Optional[str] = ..., type: _Optional[str] = ..., endpoint: _Optional[str] = ..., source: _Optional[str] = ..., roi: _Optional[str] = ..., td50_gy: _Optional[float] = ..., m: _Optional[float] = ..., n: _Optional[float] = ..., alpha_beta_gy: _Optional[float] = ..., constant: _Optional[float] = ..., terms: _Optional[_Iterable[_Union[NtcpTerm, _Mapping]]] = ..., factors: _Optional[_Iterable[_Union[NtcpFactor, _Mapping]]] = ...) -> None: ...

class NtcpTerm(_message.Message):
    __slots__ = ("roi", "coefficient", "power", "alpha_beta_gy")
    ROI_FIELD_NUMBER: _ClassVar[int]
    COEFFICIENT_FIELD_NUMBER: _ClassVar[int]
    POWER_FIELD_NUMBER: _ClassVar[int]
    ALPHA_BETA_GY_FIELD_NUMBER: _ClassVar[int]
    roi: str
    coefficient: float
    power: float
    alpha_beta_gy: float
    def __init__(self, roi: _Optional[str] = ..., coefficient: _Optional[float] = ..., power: _Optional[float] = ..., alpha_beta_gy: _Optional[float] = ...) -> None: ...

class NtcpFactor(_message.Message):
    __slots__ = ("name", "coefficient", "group")
    NAME_FIELD_NUMBER: _ClassVar[int]
    COEFFICIENT_FIELD_NUMBER: _ClassVar[int]
    GROUP_FIELD_NUMBER: _ClassVar[int]
    name: str
    coefficient: float
    group: str
    def __init__(self, name: _Optional[str] = ..., coefficient: _Optional[float] = ..., group: _Optional[str] = ...) -> None: ...

class Biology(_message.Message):
    __slots__ = ("model", "alpha_beta_gy", "tissues")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    ALPHA_BETA_GY_FIELD_NUMBER: _ClassVar[int]
    TISSUES_FIELD_NUMBER: _ClassVar[int]
    model: str
    alpha_beta_gy: float
    tissues: _containers.RepeatedCompositeFieldContainer[Tissue]
    def __init__(self, model: _Optional[str] = ..., alpha_beta_gy: _Optional[float] = ..., tissues: _Optional[_Iterable[_Union[Tissue, _Mapping]]] = ...) -> None: ...

class Tissue(_message.Message):
    __slots__ = ("roi", "alpha_beta_gy")
    ROI_FIELD_NUMBER: _ClassVar[int]
    ALPHA_BETA_GY_FIELD_NUMBER: _ClassVar[int]
    roi: str
    alpha_beta_gy: float
    def __init__(self, roi: _Optional[str] = ..., alpha_beta_gy: _Optional[float] = ...) -> None: ...

class LetObjective(_message.Message):
    __slots__ = ("roi", "type", "let_dose_gy_kev_um", "weight", "exclude", "margin_mm")
    ROI_FIELD_NUMBER: _ClassVar[int]
    TYPE_FIELD_NUMBER: _ClassVar[int]
    LET_DOSE_GY_KEV_UM_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    EXCLUDE_FIELD_NUMBER: _ClassVar[int]
    MARGIN_MM_FIELD_NUMBER: _ClassVar[int]
    roi: str
    type: str
    let_dose_gy_kev_um: float
    weight: float
    exclude: _containers.RepeatedScalarFieldContainer[str]
    margin_mm: float
    def __init__(self, roi: _Optional[str] = ..., type: _Optional[str] = ..., let_dose_gy_kev_um: _Optional[float] = ..., weight: _Optional[float] = ..., exclude: _Optional[_Iterable[str]] = ..., margin_mm: _Optional[float] = ...) -> None: ...

class AngleSearch(_message.Message):
    __slots__ = ("iterations", "variant", "starts", "forbidden")
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    VARIANT_FIELD_NUMBER: _ClassVar[int]
    STARTS_FIELD_NUMBER: _ClassVar[int]
    FORBIDDEN_FIELD_NUMBER: _ClassVar[int]
    iterations: int
    variant: int
    starts: int
    forbidden: _containers.RepeatedCompositeFieldContainer[Sector]
    def __init__(self, iterations: _Optional[int] = ..., variant: _Optional[int] = ..., starts: _Optional[int] = ..., forbidden: _Optional[_Iterable[_Union[Sector, _Mapping]]] = ...) -> None: ...

class Sector(_message.Message):
    __slots__ = ("start", "stop")
    START_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    start: float
    stop: float
    def __init__(self, start: _Optional[float] = ..., stop: _Optional[float] = ...) -> None: ...

class Dose(_message.Message):
    __slots__ = ("engine", "protons", "uncertainty_percent")
    ENGINE_FIELD_NUMBER: _ClassVar[int]
    PROTONS_FIELD_NUMBER: _ClassVar[int]
    UNCERTAINTY_PERCENT_FIELD_NUMBER: _ClassVar[int]
    engine: str
    protons: int
    uncertainty_percent: float
    def __init__(self, engine: _Optional[str] = ..., protons: _Optional[int] = ..., uncertainty_percent: _Optional[float] = ...) -> None: ...

class Robustness(_message.Message):
    __slots__ = ("setup_mm", "range_percent", "optimise")
    SETUP_MM_FIELD_NUMBER: _ClassVar[int]
    RANGE_PERCENT_FIELD_NUMBER: _ClassVar[int]
    OPTIMISE_FIELD_NUMBER: _ClassVar[int]
    setup_mm: float
    range_percent: float
    optimise: bool
    def __init__(self, setup_mm: _Optional[float] = ..., range_percent: _Optional[float] = ..., optimise: _Optional[bool] = ...) -> None: ...

class Arc(_message.Message):
    __slots__ = ("start", "stop", "step", "direction", "couch", "range_shifter", "isocenter_mm", "collimator", "energy")
    START_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    DIRECTION_FIELD_NUMBER: _ClassVar[int]
    COUCH_FIELD_NUMBER: _ClassVar[int]
    RANGE_SHIFTER_FIELD_NUMBER: _ClassVar[int]
    ISOCENTER_MM_FIELD_NUMBER: _ClassVar[int]
    COLLIMATOR_FIELD_NUMBER: _ClassVar[int]
    ENERGY_FIELD_NUMBER: _ClassVar[int]
    start: float
    stop: float
    step: float
    direction: str
    couch: float
    range_shifter: str
    isocenter_mm: _containers.RepeatedScalarFieldContainer[float]
    collimator: float
    energy: str
    def __init__(self, start: _Optional[float] = ..., stop: _Optional[float] = ..., step: _Optional[float] = ..., direction: _Optional[str] = ..., couch: _Optional[float] = ..., range_shifter: _Optional[str] = ..., isocenter_mm: _Optional[_Iterable[float]] = ..., collimator: _Optional[float] = ..., energy: _Optional[str] = ...) -> None: ...

class DoseBound(_message.Message):
    __slots__ = ("roi", "min_gy", "max_gy")
    ROI_FIELD_NUMBER: _ClassVar[int]
    MIN_GY_FIELD_NUMBER: _ClassVar[int]
    MAX_GY_FIELD_NUMBER: _ClassVar[int]
    roi: str
    min_gy: float
    max_gy: float
    def __init__(self, roi: _Optional[str] = ..., min_gy: _Optional[float] = ..., max_gy: _Optional[float] = ...) -> None: ...

class Override(_message.Message):
    __slots__ = ("roi", "material", "stopping_power", "density_g_cc", "hu", "electron_density")
    ROI_FIELD_NUMBER: _ClassVar[int]
    MATERIAL_FIELD_NUMBER: _ClassVar[int]
    STOPPING_POWER_FIELD_NUMBER: _ClassVar[int]
    DENSITY_G_CC_FIELD_NUMBER: _ClassVar[int]
    HU_FIELD_NUMBER: _ClassVar[int]
    ELECTRON_DENSITY_FIELD_NUMBER: _ClassVar[int]
    roi: str
    material: str
    stopping_power: float
    density_g_cc: float
    hu: float
    electron_density: float
    def __init__(self, roi: _Optional[str] = ..., material: _Optional[str] = ..., stopping_power: _Optional[float] = ..., density_g_cc: _Optional[float] = ..., hu: _Optional[float] = ..., electron_density: _Optional[float] = ...) -> None: ...

class Alias(_message.Message):
    __slots__ = ("roi", "names")
    ROI_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    roi: str
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, roi: _Optional[str] = ..., names: _Optional[_Iterable[str]] = ...) -> None: ...

class Prescription(_message.Message):
    __slots__ = ("roi", "dose_gy", "fractions", "levels")
    ROI_FIELD_NUMBER: _ClassVar[int]
    DOSE_GY_FIELD_NUMBER: _ClassVar[int]
    FRACTIONS_FIELD_NUMBER: _ClassVar[int]
    LEVELS_FIELD_NUMBER: _ClassVar[int]
    roi: str
    dose_gy: float
    fractions: int
    levels: _containers.RepeatedCompositeFieldContainer[Level]
    def __init__(self, roi: _Optional[str] = ..., dose_gy: _Optional[float] = ..., fractions: _Optional[int] = ..., levels: _Optional[_Iterable[_Union[Level, _Mapping]]] = ...) -> None: ...

class Level(_message.Message):
    __slots__ = ("roi", "dose_gy")
    ROI_FIELD_NUMBER: _ClassVar[int]
    DOSE_GY_FIELD_NUMBER: _ClassVar[int]
    roi: str
    dose_gy: float
    def __init__(self, roi: _Optional[str] = ..., dose_gy: _Optional[float] = ...) -> None: ...

class Beam(_message.Message):
    __slots__ = ("gantry", "couch", "range_shifter", "isocenter_mm", "collimator", "energy")
    GANTRY_FIELD_NUMBER: _ClassVar[int]
    COUCH_FIELD_NUMBER: _ClassVar[int]
    RANGE_SHIFTER_FIELD_NUMBER: _ClassVar[int]
    ISOCENTER_MM_FIELD_NUMBER: _ClassVar[int]
    COLLIMATOR_FIELD_NUMBER: _ClassVar[int]
    ENERGY_FIELD_NUMBER: _ClassVar[int]
    gantry: float
    couch: float
    range_shifter: str
    isocenter_mm: _containers.RepeatedScalarFieldContainer[float]
    collimator: float
    energy: str
    def __init__(self, gantry: _Optional[float] = ..., couch: _Optional[float] = ..., range_shifter: _Optional[str] = ..., isocenter_mm: _Optional[_Iterable[float]] = ..., collimator: _Optional[float] = ..., energy: _Optional[str] = ...) -> None: ...

class Spots(_message.Message):
    __slots__ = ("spacing_mm", "layer_spacing_mm", "margin_mm", "min_mu")
    SPACING_MM_FIELD_NUMBER: _ClassVar[int]
    LAYER_SPACING_MM_FIELD_NUMBER: _ClassVar[int]
    MARGIN_MM_FIELD_NUMBER: _ClassVar[int]
    MIN_MU_FIELD_NUMBER: _ClassVar[int]
    spacing_mm: float
    layer_spacing_mm: float
    margin_mm: float
    min_mu: float
    def __init__(self, spacing_mm: _Optional[float] = ..., layer_spacing_mm: _Optional[float] = ..., margin_mm: _Optional[float] = ..., min_mu: _Optional[float] = ...) -> None: ...

class Method(_message.Message):
    __slots__ = ("name", "iterations", "geometry", "algorithm", "gantry_step", "directions", "cap_deg", "trajectory_spacing_mm", "spots", "sweeps", "fraction_plans", "fluence_max_mu", "fluence_step_mu", "polish", "export_fraction_plans", "solver", "max_switch_ups", "max_switching_s", "max_layers_per_point", "dose_bounds", "time_limit_s", "export", "pareto_points", "protons_per_spot", "protons", "bixel_mm", "smoothing", "max_segments", "min_mu", "min_area_cm2", "single_field", "max_delivery_s", "sparsity_weight", "sequencing_weight", "barrier_weight", "leaf_mm_per_deg")
    NAME_FIELD_NUMBER: _ClassVar[int]
    ITERATIONS_FIELD_NUMBER: _ClassVar[int]
    GEOMETRY_FIELD_NUMBER: _ClassVar[int]
    ALGORITHM_FIELD_NUMBER: _ClassVar[int]
    GANTRY_STEP_FIELD_NUMBER: _ClassVar[int]
    DIRECTIONS_FIELD_NUMBER: _ClassVar[int]
    CAP_DEG_FIELD_NUMBER: _ClassVar[int]
    TRAJECTORY_SPACING_MM_FIELD_NUMBER: _ClassVar[int]
    SPOTS_FIELD_NUMBER: _ClassVar[int]
    SWEEPS_FIELD_NUMBER: _ClassVar[int]
    FRACTION_PLANS_FIELD_NUMBER: _ClassVar[int]
    FLUENCE_MAX_MU_FIELD_NUMBER: _ClassVar[int]
    FLUENCE_STEP_MU_FIELD_NUMBER: _ClassVar[int]
    POLISH_FIELD_NUMBER: _ClassVar[int]
    EXPORT_FRACTION_PLANS_FIELD_NUMBER: _ClassVar[int]
    SOLVER_FIELD_NUMBER: _ClassVar[int]
    MAX_SWITCH_UPS_FIELD_NUMBER: _ClassVar[int]
    MAX_SWITCHING_S_FIELD_NUMBER: _ClassVar[int]
    MAX_LAYERS_PER_POINT_FIELD_NUMBER: _ClassVar[int]
    DOSE_BOUNDS_FIELD_NUMBER: _ClassVar[int]
    TIME_LIMIT_S_FIELD_NUMBER: _ClassVar[int]
    EXPORT_FIELD_NUMBER: _ClassVar[int]
    PARETO_POINTS_FIELD_NUMBER: _ClassVar[int]
    PROTONS_PER_SPOT_FIELD_NUMBER: _ClassVar[int]
    PROTONS_FIELD_NUMBER: _ClassVar[int]
    BIXEL_MM_FIELD_NUMBER: _ClassVar[int]
    SMOOTHING_FIELD_NUMBER: _ClassVar[int]
    MAX_SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    MIN_MU_FIELD_NUMBER: _ClassVar[int]
    MIN_AREA_CM2_FIELD_NUMBER: _ClassVar[int]
    SINGLE_FIELD_FIELD_NUMBER: _ClassVar[int]
    MAX_DELIVERY_S_FIELD_NUMBER: _ClassVar[int]
    SPARSITY_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    SEQUENCING_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    BARRIER_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    LEAF_MM_PER_DEG_FIELD_NUMBER: _ClassVar[int]
    name: str
    iterations: int
    geometry: str
    algorithm: str
    gantry_step: float
    directions: int
    cap_deg: float
    trajectory_spacing_mm: float
    spots: int
    sweeps: int
    fraction_plans: int
    fluence_max_mu: float
    fluence_step_mu: float
    polish: bool
    export_fraction_plans: bool
    solver: str
    max_switch_ups: int
    max_switching_s: float
    max_layers_per_point: int
    dose_bounds: _containers.RepeatedCompositeFieldContainer[DoseBound]
    time_limit_s: float
    export: str
    pareto_points: int
    protons_per_spot: int
    protons: int
    bixel_mm: float
    smoothing: float
    max_segments: int
    min_mu: float
    min_area_cm2: float
    single_field: bool
    max_delivery_s: float
    sparsity_weight: float
    sequencing_weight: float
    barrier_weight: float
    leaf_mm_per_deg: float
    def __init__(self, name: _Optional[str] = ..., iterations: _Optional[int] = ..., geometry: _Optional[str] = ..., algorithm: _Optional[str] = ..., gantry_step: _Optional[float] = ..., directions: _Optional[int] = ..., cap_deg: _Optional[float] = ..., trajectory_spacing_mm: _Optional[float] = ..., spots: _Optional[int] = ..., sweeps: _Optional[int] = ..., fraction_plans: _Optional[int] = ..., fluence_max_mu: _Optional[float] = ..., fluence_step_mu: _Optional[float] = ..., polish: _Optional[bool] = ..., export_fraction_plans: _Optional[bool] = ..., solver: _Optional[str] = ..., max_switch_ups: _Optional[int] = ..., max_switching_s: _Optional[float] = ..., max_layers_per_point: _Optional[int] = ..., dose_bounds: _Optional[_Iterable[_Union[DoseBound, _Mapping]]] = ..., time_limit_s: _Optional[float] = ..., export: _Optional[str] = ..., pareto_points: _Optional[int] = ..., protons_per_spot: _Optional[int] = ..., protons: _Optional[int] = ..., bixel_mm: _Optional[float] = ..., smoothing: _Optional[float] = ..., max_segments: _Optional[int] = ..., min_mu: _Optional[float] = ..., min_area_cm2: _Optional[float] = ..., single_field: _Optional[bool] = ..., max_delivery_s: _Optional[float] = ..., sparsity_weight: _Optional[float] = ..., sequencing_weight: _Optional[float] = ..., barrier_weight: _Optional[float] = ..., leaf_mm_per_deg: _Optional[float] = ...) -> None: ...

class Objective(_message.Message):
    __slots__ = ("roi", "type", "dose_gy", "weight", "volume_percent", "a", "margin_mm", "ring_mm", "exclude", "exclude_margin_mm", "serial_share", "distance_mm", "nominal", "without_previous")
    ROI_FIELD_NUMBER: _ClassVar[int]
    TYPE_FIELD_NUMBER: _ClassVar[int]
    DOSE_GY_FIELD_NUMBER: _ClassVar[int]
    WEIGHT_FIELD_NUMBER: _ClassVar[int]
    VOLUME_PERCENT_FIELD_NUMBER: _ClassVar[int]
    A_FIELD_NUMBER: _ClassVar[int]
    MARGIN_MM_FIELD_NUMBER: _ClassVar[int]
    RING_MM_FIELD_NUMBER: _ClassVar[int]
    EXCLUDE_FIELD_NUMBER: _ClassVar[int]
    EXCLUDE_MARGIN_MM_FIELD_NUMBER: _ClassVar[int]
    SERIAL_SHARE_FIELD_NUMBER: _ClassVar[int]
    DISTANCE_MM_FIELD_NUMBER: _ClassVar[int]
    NOMINAL_FIELD_NUMBER: _ClassVar[int]
    WITHOUT_PREVIOUS_FIELD_NUMBER: _ClassVar[int]
    roi: str
    type: str
    dose_gy: float
    weight: float
    volume_percent: float
    a: float
    margin_mm: float
    ring_mm: _containers.RepeatedScalarFieldContainer[float]
    exclude: _containers.RepeatedScalarFieldContainer[str]
    exclude_margin_mm: float
    serial_share: float
    distance_mm: float
    nominal: bool
    without_previous: bool
    def __init__(self, roi: _Optional[str] = ..., type: _Optional[str] = ..., dose_gy: _Optional[float] = ..., weight: _Optional[float] = ..., volume_percent: _Optional[float] = ..., a: _Optional[float] = ..., margin_mm: _Optional[float] = ..., ring_mm: _Optional[_Iterable[float]] = ..., exclude: _Optional[_Iterable[str]] = ..., exclude_margin_mm: _Optional[float] = ..., serial_share: _Optional[float] = ..., distance_mm: _Optional[float] = ..., nominal: _Optional[bool] = ..., without_previous: _Optional[bool] = ...) -> None: ...
