"""The calls about jobs."""

from collections.abc import Iterator

from tpsbridge.rpc.messages import CHUNK_BYTES
from tpsbridge.server.grpc.calls import Calls, Context
from tpsbridge.server.grpc.messages import job_message, time_message
from tpsbridge.server.jobs.results import opened_result, raise_failure
from tpsbridge.server.store import Job
from tpsbridge.v1 import planning_pb2 as api


class JobCalls(Calls):
    def SubmitJob(self, request: api.SubmitJobRequest, context: Context) -> api.SubmitJobResponse:
        with self._call(request, context, "SubmitJob", case=request.case_id) as call:
            call.ids["job"] = job_id = self.service.jobs.submit(call.caller.name, request).id
            return api.SubmitJobResponse(
                job=job_message(self.service.jobs.get(call.caller.reach, job_id))
            )

    def GetJob(self, request: api.GetJobRequest, context: Context) -> api.GetJobResponse:
        with self._call(request, context, "GetJob", job=request.job_id) as call:
            return api.GetJobResponse(
                job=job_message(self.service.jobs.get(call.caller.reach, request.job_id))
            )

    def WatchJob(
        self, request: api.WatchJobRequest, context: Context
    ) -> Iterator[api.WatchJobResponse]:
        with self._call(request, context, "WatchJob", "watchers", job=request.job_id) as call:
            for snapshot in self.service.jobs.watch(
                call.caller.reach, request.job_id, context.is_active
            ):
                yield api.WatchJobResponse(job=job_message(snapshot))
                raise_failure(snapshot.job)

    def CancelJob(self, request: api.CancelJobRequest, context: Context) -> api.CancelJobResponse:
        with self._call(request, context, "CancelJob", job=request.job_id) as call:
            return api.CancelJobResponse(
                job=job_message(self.service.jobs.cancel(call.caller.reach, request.job_id))
            )

    def StopSearch(
        self, request: api.StopSearchRequest, context: Context
    ) -> api.StopSearchResponse:
        with self._call(request, context, "StopSearch", job=request.job_id) as call:
            return api.StopSearchResponse(
                job=job_message(self.service.jobs.stop_search(call.caller.reach, request.job_id))
            )

    def ListJobs(self, request: api.ListJobsRequest, context: Context) -> api.ListJobsResponse:
        with self._call(request, context, "ListJobs") as call, self.service.store.lock:
            if request.all_clients:
                call.caller.require_admin()
            owner = None if request.all_clients else call.caller.name
            jobs, token = self._page(Job, owner, request.page_size, request.page_token)
            found = map(job_message, self.service.jobs.snapshots(jobs))
            return api.ListJobsResponse(jobs=found, next_page_token=token)

    def DeleteJob(self, request: api.DeleteJobRequest, context: Context) -> api.DeleteJobResponse:
        with self._call(request, context, "DeleteJob", job=request.job_id) as call:
            if (job := self.service.jobs.remove(call.caller.reach, request.job_id)).host:
                self.service.drop_inputs(job)
            return api.DeleteJobResponse()

    def DownloadResult(
        self, request: api.DownloadResultRequest, context: Context
    ) -> Iterator[api.DownloadResultResponse]:
        with self._call(
            request, context, "DownloadResult", "downloads", job=request.job_id
        ) as call:
            job = self.service.jobs.get(call.caller.reach, request.job_id).job
            with opened_result(self.service.store, job) as files:
                for name, file in files.items():
                    while data := file.read(CHUNK_BYTES):
                        yield api.DownloadResultResponse(name=name, data=data)

    def ResendResult(
        self, request: api.ResendResultRequest, context: Context
    ) -> api.ResendResultResponse:
        with self._call(request, context, "ResendResult", job=request.job_id) as call:
            self.service.resend(call.caller, request.job_id)
            found = self.service.jobs.get(call.caller.reach, request.job_id)
            return api.ResendResultResponse(job=job_message(found))

    def ListWaitingCases(
        self, request: api.ListWaitingCasesRequest, context: Context
    ) -> api.ListWaitingCasesResponse:
        with self._call(request, context, "ListWaitingCases") as call:
            return api.ListWaitingCasesResponse(
                cases=[
                    api.WaitingCase(
                        host=one.host,
                        called=one.called,
                        patient_id=one.patient_id,
                        structure_set=one.structure_set,
                        lacks=one.lacks,
                        receive_time=time_message(one.received_ns),
                    )
                    for one in self.service.waiting(call.caller.reach)
                ]
            )
