"""The calls that store a case, or answer a question about one."""

from collections.abc import Iterator
from pathlib import Path

from grpc import StatusCode

from tpsbridge.rpc.messages import CHUNK_BYTES, MOST_DOSE_BYTES
from tpsbridge.server import registry, work
from tpsbridge.server.cases import add_case
from tpsbridge.server.failures import RefusalError
from tpsbridge.server.grpc.calls import SHORT, Call, Calls, Context
from tpsbridge.server.grpc.messages import case_message
from tpsbridge.server.store import Case
from tpsbridge.text.sources import MOST_BYTES
from tpsbridge.v1 import planning_pb2 as api


class CaseCalls(Calls):
    def _case_file(self, call: Call, case_id: str) -> Path:
        store = self.service.store
        return store.path(Case, store.get(Case, call.caller.name, case_id).id)

    def UploadCase(
        self, pieces: Iterator[api.UploadCaseRequest], context: Context
    ) -> api.UploadCaseResponse:
        with self._call(None, context, "UploadCase", "uploads") as call:
            case = add_case(
                self.service.store,
                call.caller.name,
                pieces,
                self.service.most_bytes,
                context.is_active,
            )
            call.ids["case"] = case.id
            return api.UploadCaseResponse(case=case_message(case))

    def ListCases(self, request: api.ListCasesRequest, context: Context) -> api.ListCasesResponse:
        with self._call(request, context, "ListCases") as call:
            cases, token = self._page(Case, call.caller.name, request.page_size, request.page_token)
            return api.ListCasesResponse(cases=map(case_message, cases), next_page_token=token)

    def DeleteCase(
        self, request: api.DeleteCaseRequest, context: Context
    ) -> api.DeleteCaseResponse:
        with (
            self._call(request, context, "DeleteCase", case=request.case_id) as call,
            self.service.store.lock,
        ):
            case = self.service.store.get(Case, call.caller.reach, request.case_id)
            for job in self.service.jobs.unfinished():
                if job.case_id == case.id:
                    message = f'Job "{job.id}" still needs the case. Wait for it, or cancel it.'
                    raise RefusalError(StatusCode.FAILED_PRECONDITION, message)
            self.service.store.delete(case)
            return api.DeleteCaseResponse()

    def InspectCase(
        self, request: api.InspectCaseRequest, context: Context
    ) -> api.InspectCaseResponse:
        with self._call(request, context, "InspectCase", SHORT, case=request.case_id) as call:
            path = self._case_file(call, request.case_id)
            return api.InspectCaseResponse(json=self._help(context, work.inspect, path))

    def EvaluateDose(
        self, request: api.EvaluateDoseRequest, context: Context
    ) -> api.EvaluateDoseResponse:
        with self._call(request, context, "EvaluateDose", SHORT, case=request.case_id) as call:
            path = self._case_file(call, request.case_id)
            for dose in (request.dose, *request.more_doses):
                registry.tidy(dose, "dose", MOST_DOSE_BYTES)
            found = self._help(context, work.evaluate, path, request.SerializeToString())
            return api.EvaluateDoseResponse(json=found)

    def CompareDoses(
        self, request: api.CompareDosesRequest, context: Context
    ) -> Iterator[api.CompareDosesResponse]:
        ids = {"case": request.case_id} if request.case_id else {}
        with self._call(request, context, "CompareDoses", SHORT, **ids) as call:
            path = self._case_file(call, request.case_id) if request.case_id else None
            for one in request.doses:
                registry.tidy(one.dose, "dose", MOST_DOSE_BYTES)
            files = self._help(context, work.compare, path, request.SerializeToString())
            for name, data in files.items():
                for start in range(0, len(data), CHUNK_BYTES):
                    yield api.CompareDosesResponse(name=name, data=data[start:][:CHUNK_BYTES])

    def InitProtocol(
        self, request: api.InitProtocolRequest, context: Context
    ) -> api.InitProtocolResponse:
        with self._call(request, context, "InitProtocol", SHORT, case=request.case_id) as call:
            path, planning_id = self._case_file(call, request.case_id), request.register_case_id
            planning = self._case_file(call, planning_id) if planning_id else None
            if request.HasField("registration"):
                registry.tidy(request.registration, "registration", MOST_BYTES)
            text = self._help(context, work.init, path, planning, request.SerializeToString())
            return api.InitProtocolResponse(yaml=text)
