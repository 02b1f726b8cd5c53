"""The Python client of the gRPC service. It loads neither Numba nor the engine's kernels."""

import json
import secrets
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, Self

import grpc

from tpsbridge.arguments import Path, require_type
from tpsbridge.client import requests
from tpsbridge.client.backup import write_backup
from tpsbridge.client.connection import Connection, ServiceError, Waits, may_pass, tidying
from tpsbridge.client.job import Job, WaitingCase, job_of, waiting_case_of
from tpsbridge.dicom.files import case_files, no_dicom
from tpsbridge.dicom.selection import Selection
from tpsbridge.protocol.dose_options import DoseOptions
from tpsbridge.protocol.keys import GENERIC
from tpsbridge.protocol.schema import Protocol, for_front, protocol_in
from tpsbridge.result.compared import check_out, names_of
from tpsbridge.result.folder import COMPARISON, COMPARISON_FIGURES, write_files
from tpsbridge.result.inputs import Given, about_changes, each_dose
from tpsbridge.result.model import Result
from tpsbridge.rpc import messages
from tpsbridge.rpc.addresses import DEFAULT_ADDRESS
from tpsbridge.v1 import planning_pb2 as api
from tpsengine.progress import Progress, silent

if TYPE_CHECKING:
    from pydicom.dataset import Dataset


class Client:
    """A connection to `tpsbridge serve`. Bad input raises `InputError`, as it does locally.

    `timeout_s` is the deadline of each call but `watch`. Once the server has answered, a call
    that loses it is tried again for `reconnect_s`.
    """

    def __init__(
        self,
        address: str = DEFAULT_ADDRESS,
        *,
        token: str | None = None,
        tls: bool = False,
        ca_cert: Path | None = None,
        cert: Path | None = None,
        key: Path | None = None,
        timeout_s: float = 900,
        reconnect_s: float = 60,
    ) -> None:
        waits = Waits(timeout_s, reconnect_s)
        self._connection = Connection(address, tls, ca_cert, cert, key, token, waits)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def plan(
        self,
        case: Path,
        protocol: Protocol,
        *,
        structure_set: str | None = None,
        ct_series: str | None = None,
        accept_other_frame: bool = False,
        register: Path | None = None,
        registration: "Path | Dataset | None" = None,
        label: str = "",
        progress: Progress | None = None,
    ) -> Result:
        """Upload, submit, wait and download. Then delete the case and the job from the server."""
        selection = Selection(structure_set, ct_series, accept_other_frame)
        request = requests.job_request(selection, registration, label)
        request.plan.CopyFrom(messages.plan_task(protocol))
        return self._run(case, register, request, progress or silent)

    def pareto(
        self,
        case: Path,
        protocol: Protocol,
        *,
        points: int | None = None,
        time_limit_s: float | None = None,
        **options: Any,
    ) -> Result:
        """As `tpsbridge.pareto`, with the options of `plan`."""
        return self.plan(case, for_front(protocol, points, time_limit_s), **options)

    def recompute(
        self,
        case: Path,
        plan: Given,
        *,
        machine: Path,
        ct_calibration: Path = GENERIC,
        grid_mm: float | None = None,
        rbe: float | None = None,
        outline: str | None = None,
        protocol: Protocol | None = None,
        engine: str | None = None,
        protons: int | None = None,
        uncertainty_percent: float | None = None,
        seed: int | None = None,
        setup_mm: float | None = None,
        range_percent: float | None = None,
        structure_set: str | None = None,
        ct_series: str | None = None,
        accept_other_frame: bool = False,
        register: Path | None = None,
        registration: "Path | Dataset | None" = None,
        label: str = "",
        progress: Progress | None = None,
    ) -> Result:
        """As `plan`, for the dose of an existing plan file."""
        options = DoseOptions(
            grid_mm=grid_mm,
            rbe=rbe,
            outline=outline,
            engine=engine,
            protons=protons,
            uncertainty_percent=uncertainty_percent,
            seed=seed,
            setup_mm=setup_mm,
            range_percent=range_percent,
        )
        selection = Selection(structure_set, ct_series, accept_other_frame)
        request = requests.job_request(selection, registration, label)
        request.dose.CopyFrom(requests.dose_task(plan, machine, ct_calibration, options, protocol))
        result = self._run(case, register, request, progress or silent)
        # The server saw only the plan's file.
        for note in about_changes(plan.summary, result.summary) if isinstance(plan, Result) else ():
            warnings.warn(note, stacklevel=2)
        return result

    def inspect(self, case: Path) -> dict[str, Any]:
        """What `tpsbridge inspect --json` prints."""
        with self._uploaded(case) as case_id:
            return dict(
                json.loads(
                    self._connection.ask(
                        "InspectCase", api.InspectCaseRequest(case_id=case_id)
                    ).json
                )
            )

    def init(self, case: Path, **options: Any) -> Protocol:
        """As `tpsbridge.init`, with the options of `starting_protocol`."""
        return protocol_in(self.starting_protocol(case, **options))

    def starting_protocol(
        self,
        case: Path,
        *,
        target: str | None = None,
        outline: str | None = None,
        particle: str = "proton",
        register: Path | None = None,
        registration: "Path | Dataset | None" = None,
        **selection: Any,
    ) -> str:
        """What `tpsbridge init` writes. `selection` is `structure_set` and the like."""
        request = api.InitProtocolRequest(
            target=target,
            outline=outline,
            particle=particle,
            registration=requests.registration_file(registration),
            **vars(Selection(**selection)),
        )
        with (
            self._uploaded(case) as request.case_id,
            self._uploaded(register) as request.register_case_id,
        ):
            return str(self._connection.ask("InitProtocol", request).yaml)

    def evaluate(
        self,
        structures: Path,
        dose: "Given | Sequence[Given]",
        *,
        protocol: Protocol | None = None,
        structure_set: str | None = None,
        accept_other_frame: bool = False,
        metrics: Sequence[str] = (),
        target: str | None = None,
        prescription_gy: float | None = None,
        fractions: int | None = None,
    ) -> dict[str, Any]:
        """As `tpsbridge.evaluate`."""
        first, *others = messages.dose_messages(dose)
        request = api.EvaluateDoseRequest(
            structure_set=structure_set,
            dose=first,
            more_doses=others,
            protocol=requests.lent_protocol(protocol),
            accept_other_frame=accept_other_frame,
            metrics=[metrics] if isinstance(metrics, str) else metrics,
            target=target,
            prescription_gy=prescription_gy,
            fractions=fractions,
        )
        with self._uploaded(structures) as request.case_id:
            return dict(json.loads(self._connection.ask("EvaluateDose", request).json))

    def compare(
        self,
        reference: Given,
        dose: "Given | Sequence[Given]",
        *,
        structures: Path | None = None,
        structure_set: str | None = None,
        accept_other_frame: bool = False,
        percent: float = 3.0,
        mm: float = 3.0,
        threshold_percent: float = 10.0,
        local: bool = False,
        protocol: Protocol | None = None,
        names: Sequence[str] = (),
        out: Path | None = None,
        overwrite: bool = False,
    ) -> dict[str, Any]:
        """As `tpsbridge.compare`, for plans but not for batches."""
        given = [reference, *each_dose(dose)]
        check_out(out, overwrite)
        request = api.CompareDosesRequest(
            doses=requests.compared_doses(names_of(given, names), given),
            structure_set=structure_set,
            accept_other_frame=accept_other_frame,
            protocol=requests.lent_protocol(protocol),
            percent=percent,
            mm=mm,
            threshold_percent=threshold_percent,
            local=local,
            with_page=out is not None,
        )
        with self._uploaded(structures) as request.case_id:
            files = self._connection.files("CompareDoses", request)
        if out is not None:
            write_files(files, out, overwrite=overwrite, layout=COMPARISON)
        return dict(json.loads(files[COMPARISON_FIGURES]))

    def upload(self, case: Path) -> str:
        """Send the DICOM files of a folder or a zip, and give the case's ID."""

        def attempt() -> str:
            faults: list[Exception] = []
            try:
                pieces = requests.upload_pieces(listing.dicom, faults)
                return str(self._connection.start("UploadCase", pieces).case.id)
            except grpc.RpcError:
                if faults:
                    raise faults[0] from None
                raise

        with case_files(case) as listing:
            if not listing.dicom:
                raise no_dicom(case)
            return self._connection.retrying(attempt)

    def cases(self) -> list[str]:
        """The IDs of your cases on the server."""
        return [
            case.id
            for page in self._connection.pages("ListCases", api.ListCasesRequest())
            for case in page.cases
        ]

    def delete_case(self, case_id: str) -> None:
        self._connection.ask("DeleteCase", api.DeleteCaseRequest(case_id=case_id))

    def submit(
        self,
        case_id: str,
        protocol: Protocol,
        *,
        structure_set: str | None = None,
        ct_series: str | None = None,
        accept_other_frame: bool = False,
        register: str | None = None,
        registration: "Path | Dataset | None" = None,
        request_id: str | None = None,
        label: str = "",
    ) -> Job:
        """Queue a plan. The same `request_id` with the same request gives the same job.

        `register` is the ID of the planning case.
        """
        selection = Selection(structure_set, ct_series, accept_other_frame)
        request = requests.job_request(selection, registration, label)
        request.plan.CopyFrom(messages.plan_task(protocol))
        return self._submit(request, case_id, register, request_id)

    def submit_dose(
        self,
        case_id: str,
        plan: Given,
        *,
        machine: Path,
        ct_calibration: Path = GENERIC,
        protocol: Protocol | None = None,
        structure_set: str | None = None,
        ct_series: str | None = None,
        accept_other_frame: bool = False,
        register: str | None = None,
        registration: "Path | Dataset | None" = None,
        request_id: str | None = None,
        label: str = "",
        **options: Any,
    ) -> Job:
        """As `submit`, for the dose of an existing plan, with the options of `recompute`."""
        selection = Selection(structure_set, ct_series, accept_other_frame)
        request = requests.job_request(selection, registration, label)
        task = requests.dose_task(plan, machine, ct_calibration, DoseOptions(**options), protocol)
        request.dose.CopyFrom(task)
        return self._submit(request, case_id, register, request_id)

    def job(self, job_id: str) -> Job:
        return job_of(self._connection.ask("GetJob", api.GetJobRequest(job_id=_id(job_id))).job)

    def jobs(self, *, all_clients: bool = False) -> list[Job]:
        """Yours, oldest first. An administrator may ask for those of all clients."""
        return [
            job_of(job)
            for page in self._connection.pages(
                "ListJobs", api.ListJobsRequest(all_clients=all_clients)
            )
            for job in page.jobs
        ]

    def watch(self, job_id: str) -> Iterator[Job]:
        """The job now and after each change. If it fails or is cancelled, that is raised last."""
        request, stream = api.WatchJobRequest(job_id=_id(job_id)), None

        def following() -> Any:
            nonlocal stream
            try:
                stream = stream or self._connection.start("WatchJob", request, endless=True)
                return next(stream, None)
            except grpc.RpcError:
                stream = None
                raise

        try:
            while answer := self._connection.retrying(following, wait_turn=True):
                yield job_of(answer.job)
        finally:
            if stream:
                stream.cancel()

    def cancel(self, job_id: str) -> Job:
        return job_of(
            self._connection.ask("CancelJob", api.CancelJobRequest(job_id=_id(job_id))).job
        )

    def stop_search(self, job_id: str) -> Job:
        """End the search for a Pareto front. The job then succeeds with what it has found."""
        return job_of(
            self._connection.ask("StopSearch", api.StopSearchRequest(job_id=_id(job_id))).job
        )

    def download(self, job_id: str) -> Result:
        """The result of a job that has ended."""
        return Result(
            self._connection.files("DownloadResult", api.DownloadResultRequest(job_id=_id(job_id)))
        )

    def delete_job(self, job_id: str) -> None:
        """Remove a job and its result, and stop it if it has not ended."""
        self._connection.ask("DeleteJob", api.DeleteJobRequest(job_id=_id(job_id)))

    def resend(self, job_id: str) -> Job:
        """Send a result to its DICOM host again."""
        request = api.ResendResultRequest(job_id=_id(job_id))
        return job_of(self._connection.ask("ResendResult", request).job)

    def inbox(self) -> list[WaitingCase]:
        """What DICOM hosts have stored and is no job yet, oldest first."""
        answer = self._connection.ask("ListWaitingCases", api.ListWaitingCasesRequest())
        return list(map(waiting_case_of, answer.cases))

    def erase_patient(self, patient_id: str) -> dict[str, int]:
        """For an administrator. Gives how many `jobs`, `cases` and `inbox_files` were removed."""
        request = api.ErasePatientRequest(patient_id=patient_id)
        answer = self._connection.ask("ErasePatient", request, endless=True)
        return {key: getattr(answer, key) for key in ("jobs", "cases", "inbox_files")}

    def backup(self, out: Path) -> None:
        """For an administrator. `out` is a new folder, which `serve --data` can then use."""
        start, request = self._connection.start, api.DownloadBackupRequest()
        self._connection.retrying(
            lambda: write_backup(out, lambda: start("DownloadBackup", request, endless=True)),
            wait_turn=True,
        )

    def version(self) -> str:
        """The server's."""
        return str(self._connection.ask("GetServer", api.GetServerRequest()).version)

    def list_machines(self) -> list[dict[str, str]]:
        """As `tpsbridge.list_machines`, and then those that are registered on the server."""
        found = self._connection.ask("ListMachines", api.ListMachinesRequest()).machines
        return [{"name": m.name, "particle": m.particle, "energies": m.energies} for m in found]

    def check_machine(self, machine: Path, *, particle: str | None = None) -> dict[str, Any]:
        """As `tpsbridge.check_machine`. It may also be a name that is registered on the server."""
        request = requests.machine_request(machine, particle)
        return dict(json.loads(self._connection.ask("CheckMachine", request).json))

    def _submit(
        self, request: api.SubmitJobRequest, case: str, planning: str | None, request_id: str | None
    ) -> Job:
        request.case_id, request.register_case_id = case, planning or ""
        request.request_id = request_id or secrets.token_hex(16)  # with which it is safe to repeat
        return job_of(self._connection.ask("SubmitJob", request).job)

    @contextmanager
    def _uploaded(self, case: Path | None) -> Iterator[str]:
        if case is None:
            yield ""
            return
        case_id = self.upload(case)
        with tidying(self.delete_case, case_id):
            yield case_id

    def _run(
        self, case: Path, planning: Path | None, request: api.SubmitJobRequest, show: Progress
    ) -> Result:
        show("Uploading", 0.0)
        with self._uploaded(case) as case_id, ExitStack() as stack:
            with self._uploaded(planning) as planning_id:
                job_id = self._submit(request, case_id, planning_id, None).id
            stack.enter_context(tidying(self.delete_job, job_id))
            try:
                for job in self.watch(job_id):
                    show(job.stage, job.done)
                show("Downloading", 0.0)
                return self.download(job_id)
            except ServiceError as error:
                if not may_pass(error):
                    raise
                message = (
                    f"{error} A server with --data keeps the job: `tpsbridge jobs fetch {job_id}`."
                )
                raise ServiceError(message, error.code) from None


def _id(job_id: str) -> str:
    require_type(job_id, str, "job.id")
    return job_id
