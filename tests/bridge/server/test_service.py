import json
import shutil
import subprocess
import sys
import threading
import zipfile

import grpc
import pytest
from google.rpc.error_details_pb2 import ErrorInfo, RetryInfo
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)
from grpc_status import rpc_status

from tests.servers import until
from tests.support import KEYS, ROOT, edit, spot_lists
from tpsbridge import (
    Client,
    InputError,
    Protocol,
    ServiceError,
    TooLargeError,
    __version__,
    check_machine,
    evaluate,
    init,
    inspect,
    list_machines,
)
from tpsbridge.cli.main import main
from tpsbridge.server.main import Settings, serving
from tpsbridge.v1 import planning_pb2 as api
from tpsbridge.v1.planning_pb2_grpc import PlanningServiceStub

SLOW = Protocol(**KEYS | {"grid_mm": 1.5, "method": {"iterations": 100_000}})
MACHINE = ROOT / "sample_dicom" / "machine.yaml"


@pytest.fixture
def address(tmp_path):
    with serving(
        "127.0.0.1:0", Settings(tmp_path / "data", max_queue=3, max_upload_mb=1)
    ) as address:
        yield address


@pytest.fixture
def client(address):
    with Client(address) as client:
        yield client


@pytest.fixture
def stub(address):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        yield PlanningServiceStub(channel)


def stored(tmp_path):
    return [p for name in ("cases", "jobs", "tmp") for p in (tmp_path / "data" / name).iterdir()]


def request(case_id, **fields):
    prescription = api.Prescription(**KEYS["prescription"])
    protocol = api.Protocol(
        particle="proton", prescription=prescription, beams=[api.Beam(gantry=0)], **fields
    )
    return api.SubmitJobRequest(case_id=case_id, plan=api.PlanTask(protocol=protocol))


def test_the_service_gives_the_local_plan_and_keeps_nothing(
    client, phantom, protocol, result, tmp_path
):
    stages = []
    remote = client.plan(phantom, protocol, progress=lambda stage, done: stages.append(stage))
    assert spot_lists(remote.rt_plan) == spot_lists(result.rt_plan)
    assert remote.rt_dose.PixelData == result.rt_dose.PixelData
    assert "Optimising" in stages
    assert client.cases() == client.jobs() == stored(tmp_path) == []


def test_a_job_can_be_watched_listed_downloaded_and_deleted(client, phantom, protocol):
    case_id = client.upload(phantom)
    job = client.submit(case_id, protocol)
    assert [seen.state for seen in client.watch(job.id)][-1] == "succeeded"
    assert client.jobs() == [client.job(job.id)] == [client.cancel(job.id)]
    client.delete_case(case_id)
    assert client.download(job.id).goals_met
    client.delete_job(job.id)
    with pytest.raises(ServiceError, match="There is no job") as refusal:
        client.download(job.id)
    assert refusal.value.code == "NOT_FOUND"


def test_cancelling_frees_the_server_for_the_next_job(client, phantom, protocol):
    case_id = client.upload(phantom)
    running, waiting, wanted = (client.submit(case_id, p) for p in (SLOW, SLOW, protocol))
    next(job for job in client.watch(running.id) if job.stage == "Optimising")
    for call, argument in ((client.delete_case, case_id), (client.download, running.id)):
        with pytest.raises(ServiceError) as refusal:
            call(argument)
        assert refusal.value.code == "FAILED_PRECONDITION"
    assert client.cancel(waiting.id).state == client.cancel(running.id).state == "cancelled"
    assert list(client.watch(wanted.id))[-1].state == "succeeded"
    with pytest.raises(ServiceError, match="was cancelled"):
        client.download(running.id)


def test_bad_input_raises_what_it_raises_locally(client, folder, tmp_path):
    with pytest.raises(TooLargeError, match="possible spots"):
        client.plan(folder, Protocol(**KEYS, spots={"spacing_mm": 0.1, "layer_spacing_mm": 0.5}))
    (folder / "CT010.dcm").write_bytes((folder / "CT010.dcm").read_bytes()[:-99])
    with pytest.raises(InputError, match=r'^CT slice "CT010.dcm" is damaged'):
        client.plan(folder, Protocol(**KEYS))
    assert stored(tmp_path) == []


def test_a_machine_is_sent_or_registered_and_never_a_path(client, stub, phantom, tmp_path):
    (tmp_path / "data" / "machines").mkdir()
    shutil.copy(MACHINE, tmp_path / "data" / "machines" / "room1.yaml")
    sent, registered = (
        client.plan(phantom, Protocol(**KEYS, machine=m)) for m in (MACHINE, "room1")
    )
    assert spot_lists(sent.rt_plan) == spot_lists(registered.rt_plan)
    assert registered.summary["plan"]["machine"] == "EXAMPLE"
    for name in (str(MACHINE), "../machines/room1.yaml"):
        with pytest.raises(grpc.RpcError, match=r"choose from: generic, .*room1") as refusal:
            stub.SubmitJob(request(client.upload(phantom), machine=name))
        assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_a_client_with_only_the_proto_file_can_plan_a_zip(stub, phantom, tmp_path):
    shutil.make_archive(tmp_path / "case", "zip", phantom)
    data = (tmp_path / "case.zip").read_bytes()
    pieces = [
        api.UploadCaseRequest(name="../case.zip", data=data[:99]),
        api.UploadCaseRequest(data=data[99:]),
    ]
    case = stub.UploadCase(iter(pieces)).case
    assert case.file_count == 25
    job = stub.SubmitJob(request(case.id, grid_mm=4, goals=["Target Dmean >= 19 Gy"])).job
    assert list(stub.WatchJob(api.WatchJobRequest(job_id=job.id)))[-1].job.goals_met
    names = {piece.name for piece in stub.DownloadResult(api.DownloadResultRequest(job_id=job.id))}
    assert names == {"RP.dcm", "RD.dcm", "summary.json", "report.html"}


def test_a_failed_job_carries_its_status_code(client, stub, phantom):
    job = stub.SubmitJob(request(client.upload(phantom), goals=["Liver Dmax < 1 Gy"])).job
    with pytest.raises(grpc.RpcError, match="There is no ROI") as failure:
        list(stub.WatchJob(api.WatchJobRequest(job_id=job.id)))
    assert failure.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert stub.GetJob(api.GetJobRequest(job_id=job.id)).job.error.code == 3


@pytest.mark.parametrize(
    ("pieces", "message"),
    [
        ([], "no DICOM files"),
        ([("", b"x")], "needs a file name"),
        ([("a", b"x"), ("a", b"y")], "twice"),
        ([("a", b"x" * 1_000_001)], "1 MB at most"),
    ],
)
def test_a_bad_upload_leaves_nothing(stub, tmp_path, pieces, message):
    with pytest.raises(grpc.RpcError, match=message):
        stub.UploadCase(api.UploadCaseRequest(name=name, data=data) for name, data in pieces)
    assert stored(tmp_path) == []


def test_only_a_free_loopback_address_is_served(address):
    with (
        pytest.raises(InputError, match="not a loopback address"),
        serving("0.0.0.0:0", Settings()),
    ):
        pass
    with pytest.raises(OSError, match="Is another server using it"), serving(address, Settings()):
        pass


def test_a_stopped_server_is_named(phantom, protocol):
    with serving("127.0.0.1:0", Settings()) as address:
        client = Client(address)
    with client, pytest.raises(ServiceError, match=f"{address} cannot be reached"):
        client.plan(phantom, protocol)


def test_the_client_loads_no_numba():
    code = (
        "import sys; from tpsbridge import Client, Protocol, Result; print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_full_queue_is_no_bad_input_and_says_when_to_retry(client, stub, phantom):
    case_id = client.upload(phantom)
    for _ in range(3):
        client.submit(case_id, SLOW)
    with pytest.raises(ServiceError, match="Try again later"):
        client.submit(case_id, SLOW)
    with pytest.raises(grpc.RpcError) as refusal:
        stub.SubmitJob(request(case_id))
    status, info, retry = rpc_status.from_call(refusal.value), ErrorInfo(), RetryInfo()
    assert status.details[0].Unpack(info)
    assert status.details[1].Unpack(retry)
    assert (status.code, info.reason, retry.retry_delay.seconds) == (8, "BUSY", 10)


def test_an_upload_that_ends_early_is_refused(stub, phantom, tmp_path):
    data = (phantom / "CT001.dcm").read_bytes()
    with pytest.raises(grpc.RpcError, match="that it announced"):
        stub.UploadCase(iter([api.UploadCaseRequest(name="a", data=data, total_bytes=10**5)]))
    assert stored(tmp_path) == []


def test_a_bare_name_is_never_a_file_in_the_working_folder(client, phantom, tmp_path, monkeypatch):
    shutil.copy(MACHINE, tmp_path / "room1")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match='The server has no machine "room1"'):
        client.plan(phantom, Protocol(**KEYS, machine="room1"))


def test_a_repeated_request_gives_the_same_job(client, phantom, protocol):
    case_id = client.upload(phantom)
    first = client.submit(case_id, protocol, request_id="a")
    assert client.submit(case_id, protocol, request_id="a").id == first.id
    assert len(client.jobs()) == 1
    with pytest.raises(ServiceError, match="asked for something else") as refusal:
        client.submit(case_id, SLOW, request_id="a")
    assert refusal.value.code == "ALREADY_EXISTS"


def test_lists_come_in_pages(client, stub, phantom):
    ids = [client.upload(phantom / "RS.dcm") for _ in range(5)]
    first = stub.ListCases(api.ListCasesRequest(page_size=3))
    client.delete_case(ids[2])
    second = stub.ListCases(api.ListCasesRequest(page_size=3, page_token=first.next_page_token))
    assert [case.id for case in (*first.cases, *second.cases)] == ids
    assert not second.next_page_token
    with pytest.raises(grpc.RpcError, match="page_token is not from this list"):
        stub.ListJobs(api.ListJobsRequest(page_token="' OR 1"))


def test_dose_inspect_and_evaluate_give_what_they_give_locally(
    client, phantom, protocol, result, tmp_path
):
    out = result.write(tmp_path / "out")
    again = client.recompute(phantom, out / "RP.dcm", machine="generic", grid_mm=4)
    assert again.summary["rois"]["Target"] == pytest.approx(
        result.summary["rois"]["Target"], abs=0.003
    )
    with pytest.warns(UserWarning, match="made with an RBE of 1.1"):
        client.recompute(phantom, result, machine="generic", grid_mm=8, rbe=1)
    assert client.inspect(phantom) == inspect(phantom)
    arguments = phantom / "RS.dcm", [out / "RD.dcm"] * 2
    assert client.evaluate(*arguments, protocol=protocol) == evaluate(*arguments, protocol=protocol)
    with pytest.raises(InputError, match="not an RT Dose"):
        client.evaluate(phantom, out / "RP.dcm")
    assert stored(tmp_path) == []


def test_the_choice_within_a_case_and_overrides_reach_the_server(client, folder, tmp_path):
    def move(dataset):
        for roi in dataset.StructureSetROISequence:
            roi.ReferencedFrameOfReferenceUID = "1.2.3"

    edit(folder / "RS.dcm", move)
    protocol = Protocol(**KEYS, overrides=[{"roi": "Organ", "material": "pmma"}])
    with pytest.raises(InputError, match='no CT series "9"'):
        client.plan(folder, protocol, ct_series="9", accept_other_frame=True)
    result = client.plan(folder, protocol, ct_series="1", accept_other_frame=True)
    out = result.write(tmp_path / "out")
    again = client.recompute(
        folder, out / "RP.dcm", machine="generic", protocol=protocol, accept_other_frame=True
    )
    assert again.summary["overrides"] == result.summary["overrides"] != []
    keys = {
        "metrics": ["V50%"],
        "target": "Organ",
        "prescription_gy": 2,
        "accept_other_frame": True,
    }
    assert client.evaluate(folder, out / "RD.dcm", **keys) == evaluate(
        folder, out / "RD.dcm", **keys
    )


def test_a_search_for_a_front_is_stopped_and_keeps_its_plans(client, phantom, protocol):
    arc = {"start": 40, "stop": 300, "step": 10, "direction": "cc"}
    method = {"name": "arc", "iterations": 2, "pareto_points": 50}
    case_id = client.upload(phantom)
    job = client.submit(case_id, Protocol(**KEYS | {"beams": [], "arcs": [arc], "method": method}))
    waiting = client.submit(case_id, protocol)
    with pytest.raises(ServiceError, match="searches no Pareto front"):
        client.stop_search(waiting.id)
    for now in client.watch(job.id):
        if now.stage == "Searching the front" and now.done > 0.05:
            client.stop_search(job.id)
    result = client.download(job.id)
    assert 2 < len(result.summary["pareto"]["points"]) < 10
    assert "points/2/RD.dcm" in result.files


def test_a_deadline_ends_a_call_and_the_next_one_works(client, stub, phantom):
    inspection = api.InspectCaseRequest(case_id=client.upload(phantom))
    with pytest.raises(grpc.RpcError) as late:
        stub.InspectCase(inspection, timeout=0.02)
    assert late.value.code() == grpc.StatusCode.DEADLINE_EXCEEDED
    assert "Target" in stub.InspectCase(inspection).json


def test_health_and_reflection_answer(address):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        check = health_pb2.HealthCheckRequest(service="tpsbridge.v1.PlanningService")
        assert health_pb2_grpc.HealthStub(channel).Check(check).status == 1
        assert check.service in ProtoReflectionDescriptorDatabase(channel).get_services()


def test_a_zip_that_unpacks_past_the_limit_is_refused(stub, phantom, tmp_path):
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a", (phantom / "CT001.dcm").read_bytes() + bytes(10**7))
    piece = api.UploadCaseRequest(name="big.zip", data=(tmp_path / "big.zip").read_bytes())
    with pytest.raises(grpc.RpcError, match="more than 1 MB of DICOM files"):
        stub.UploadCase(iter([piece]))


def test_a_dropped_upload_leaves_nothing(client, stub, phantom, tmp_path):
    dropped = threading.Event()

    def pieces():
        yield api.UploadCaseRequest(
            name="a", data=(phantom / "CT001.dcm").read_bytes(), total_bytes=10**5
        )
        dropped.wait()

    call = stub.UploadCase.future(pieces())
    until(lambda: stored(tmp_path))
    call.cancel()
    dropped.set()
    until(lambda: not stored(tmp_path))
    assert client.cases() == []


def test_a_field_from_a_later_release_is_refused_in_any_request(stub):
    submit, dose = request("a"), api.EvaluateDoseRequest(dose=api.File(name="d"))
    piece, listing = api.UploadCaseRequest(name="a"), api.ListJobsRequest()
    for call, sent, part in (
        (stub.SubmitJob, submit, submit.plan),
        (stub.EvaluateDose, dose, dose.dose),
        (stub.ListJobs, listing, listing),
        (stub.UploadCase, iter([piece]), piece),
    ):
        part.MergeFromString(b"\xf8\x07\x01")
        with pytest.raises(grpc.RpcError, match=f"field 127 of {part.DESCRIPTOR.name}") as refusal:
            call(sent)
        assert refusal.value.code() == grpc.StatusCode.INVALID_ARGUMENT


def test_init_machines_and_a_detached_dose_are_as_local(
    address, client, phantom, case, result, tmp_path, capsys
):
    def said(*words):
        assert not main([*map(str, words), f"--server={address}"])
        return capsys.readouterr().out

    assert said("version").split() == ["tpsbridge", __version__, "server", __version__]
    assert client.init(phantom, particle="photon") == init(case, particle="photon")
    assert 'roi: "Organ"' in said("init", phantom, "--target=Organ")
    (folder := tmp_path / "data" / "machines").mkdir()
    shutil.copy(MACHINE, folder / "room1.yaml")
    (folder / "torn.yaml").write_text("format")
    *built_in, own, torn = client.list_machines()
    assert (built_in, own["name"], torn["particle"]) == (list_machines(), "room1", "")
    local = json.loads(json.dumps(check_machine(MACHINE)))
    assert (
        client.check_machine(MACHINE)
        == json.loads(said("machine", "check", "room1", "--json"))
        == local
    )

    plan = result.write(tmp_path / "plan") / "RP.dcm"
    options = "--machine=generic", "--grid-mm=4", "--detach", "--label=second opinion"
    job_id = said("dose", phantom, "--plan", plan, *options).strip()
    job = list(client.watch(job_id))[-1]
    assert client.download(job_id).summary["rois"] == result.summary["rois"]
    assert (job.label, job.protocol) == ("second opinion", "recalculation")
    assert job.structure_set == case.structure_set_label
    assert job.created < job.started < job.ended
    assert json.loads(said("jobs", "list", "--json"))["jobs"][0]["ended"] == job.ended.isoformat()
    with pytest.raises(ServiceError, match="did not come from a planning system"):
        client.resend(job_id)
    with pytest.raises(InputError, match="one line of text"):
        client.submit(job.case_id, SLOW, label="two\nlines")
