"""PlanningService: the calls about the server itself, joined with those on cases and jobs."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import partial

from tpsbridge.rpc.messages import CHUNK_BYTES
from tpsbridge.server import registry, work
from tpsbridge.server.backup import frozen_copy
from tpsbridge.server.erasure import erase_patient
from tpsbridge.server.grpc.calls import SHORT, Context
from tpsbridge.server.grpc.cases import CaseCalls
from tpsbridge.server.grpc.jobs import JobCalls
from tpsbridge.server.grpc.messages import time_message
from tpsbridge.v1 import planning_pb2 as api
from tpsbridge.version import __version__
from tpsengine.errors import InputError


class Servicer(CaseCalls, JobCalls):
    def GetServer(self, request: api.GetServerRequest, context: Context) -> api.GetServerResponse:
        with self._call(request, context, "GetServer") as call:
            return api.GetServerResponse(
                version=__version__, client=call.caller.name, administrator=call.caller.is_admin
            )

    def ListMachines(
        self, request: api.ListMachinesRequest, context: Context
    ) -> api.ListMachinesResponse:
        with self._call(request, context, "ListMachines", SHORT):
            files = registry.registered_files("machine", self.service.store.root)
            return api.ListMachinesResponse(machines=self._help(context, work.list_machines, files))

    def CheckMachine(
        self, request: api.CheckMachineRequest, context: Context
    ) -> api.CheckMachineResponse:
        with self._call(request, context, "CheckMachine", SHORT):
            if not (request.machine or request.HasField("machine_file")):
                raise InputError('The request needs "machine" or "machine_file".')
            task = api.DoseTask(machine=request.machine, machine_file=request.machine_file)
            registry.resolve(task, self.service.store.root)
            machine, particle = work.choices(task)[0], request.particle or None
            found = self._help(context, work.check_machine, machine, particle)
            return api.CheckMachineResponse(json=found)

    def ErasePatient(
        self, request: api.ErasePatientRequest, context: Context
    ) -> api.ErasePatientResponse:
        with self._call(request, context, "ErasePatient", SHORT) as call:
            call.caller.require_admin()
            naming = partial(self._help, context, work.naming)
            erased = erase_patient(self.service, request.patient_id, naming)
            return api.ErasePatientResponse(**asdict(erased))

    def DownloadBackup(
        self, request: api.DownloadBackupRequest, context: Context
    ) -> Iterator[api.DownloadBackupResponse]:
        with self._call(request, context, "DownloadBackup", "downloads") as call:
            call.caller.require_admin()
            with frozen_copy(self.service) as copy:
                for path in sorted(path for path in copy.rglob("*") if path.is_file()):
                    name, time = (
                        path.relative_to(copy).as_posix(),
                        time_message(path.stat().st_mtime_ns),
                    )
                    with path.open("rb") as file:
                        for _ in range(path.stat().st_size // CHUNK_BYTES + 1):
                            data = file.read(CHUNK_BYTES)
                            yield api.DownloadBackupResponse(name=name, data=data, modify_time=time)
