import errno
import socket
import sqlite3
import ssl
import sys
import threading
import time
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pydicom
import pytest
import yaml

from tests.bridge.server.node.cases import list_only_contoured, slices
from tests.bridge.server.node.hosts import QUIET_S, Host
from tests.exports import write_segmentation
from tests.servers import certify, is_healthy, server_process, until
from tests.support import UNPURSUED, edit, planned, spot_lists, write_phantom
from tpsbridge import Client, InputError
from tpsbridge.case.shapes import roi_shapes
from tpsbridge.server.access import Access
from tpsbridge.server.jobs.queue import Jobs
from tpsbridge.server.main import Settings, serving
from tpsbridge.server.node.config import Host as HostSettings
from tpsbridge.server.node.sender import Sender


def no_job_starts(client):
    time.sleep(QUIET_S + 0.7)
    return client.jobs() == []


def test_only_allowed_titles_get_an_echo(host):
    with host.node():
        association = host.associate()
        assert association.send_c_echo().Status == 0
        association.release()
        assert host.associate(calling="STRANGER").is_rejected
        assert host.associate(called="OTHER").is_rejected
    with host.node(
        hosts=[{"ae_title": "TPS", "send_to": f"127.0.0.1:{host.port}", "ip": "127.0.0.2"}]
    ):
        assert host.associate().is_rejected


def test_a_case_in_any_order_across_associations_and_a_restart_comes_back_planned(
    host, phantom, case
):
    with host.node() as client:
        host.send([*slices(phantom)[:0:-2], phantom / "RS.dcm"])
        host.send(slices(phantom)[2::2])
        assert no_job_starts(client)  # the first slice has no contour, but is referred to
    with host.node() as client:
        host.refusing = 1
        host.send(slices(phantom)[:1])
        until(lambda: [job.delivery for job in client.jobs()] == ["sent"])
    assert [dataset.Modality for dataset in host.received] == ["RTPLAN", "RTDOSE"]
    assert spot_lists(host.received[0]) == spot_lists(planned(case, **UNPURSUED).rt_plan)


def test_each_patient_and_called_title_gets_its_own_plan(host, phantom, result, tmp_path):
    second, dose = (
        write_phantom(tmp_path / "second", patient_id="TWO"),
        result.write(tmp_path / "r") / "RD.dcm",
    )
    with host.node():
        host.send(sorted([*phantom.iterdir(), *second.iterdir(), dose], key=lambda path: path.name))
        host.send(list(phantom.iterdir()), "HIGH")
        until(lambda: len(host.received) == 6)
        host.send([second / "RS.dcm"])  # new contours on a CT that the node has
        until(lambda: len(host.received) == 8)
    plans = [
        (p.PatientID, p.DoseReferenceSequence[0].TargetPrescriptionDose) for p in host.received[::2]
    ]
    assert sorted(plans) == [("BOX", 20), ("BOX", 40), ("TWO", 20), ("TWO", 20)]


def test_with_no_references_the_contours_tell_when_the_ct_is_whole(host, folder):
    edit(folder / "RS.dcm", lambda dataset: dataset.ReferencedFrameOfReferenceSequence.clear())
    with host.node() as client:
        host.send([folder / "RS.dcm", *slices(folder)[:18]])
        assert no_job_starts(client)
        host.send(slices(folder)[18:])
        until(lambda: len(host.received) == 2)


def test_a_case_that_stays_incomplete_fails_with_the_cause(host, phantom):
    with host.node(wait_minutes=0.03) as client:
        host.send([path for path in phantom.iterdir() if path.name != "CT010.dcm"])
        assert (
            "A CT slice is missing"
            in until(lambda: [job.error for job in client.jobs() if job.error])[0]
        )
    assert host.received == []


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (["PatientID"], "differ in PatientID"),
        (["SeriesInstanceUID", "SOPInstanceUID"], "has not come"),
    ],
)
def test_another_ct_in_the_same_frame_never_stands_in(host, folder, keywords, message):
    for number, path in enumerate(slices(folder)):
        for keyword in keywords:
            value = f"1.2.{number if keyword == 'SOPInstanceUID' else 0}"
            edit(path, lambda dataset, pair=(keyword, value): setattr(dataset, *pair))
    with host.node(wait_minutes=0.03) as client:
        host.send(list(folder.iterdir()))
        assert message in until(lambda: [job.error for job in client.jobs() if job.error])[0]
    assert host.received == []


def test_the_inbox_of_a_host_that_is_no_longer_set_up_expires(host, phantom):
    with host.node():
        host.send(slices(phantom)[:2])
    inbox = host.folder / "data" / "inbox"
    assert len(list(inbox.glob("*/ct/*/*"))) == 2
    with serving("127.0.0.1:0", Settings(inbox.parent, keep_days=0.2 / 86400)):
        until(lambda: not any(inbox.iterdir()))


def test_a_result_is_sent_after_a_restart_or_given_up_and_kept(host, phantom):
    host.refusing = 1000
    with host.node() as client:
        host.send(list(phantom.iterdir()))
        until(lambda: host.refusing < 1000)
    host.refusing = 0
    with host.node(retry_hours=1e-9) as client:
        until(lambda: client.jobs()[0].delivery == "sent")
        host.refusing = 1000
        host.send([phantom / "RS.dcm"])
        until(lambda: client.jobs()[-1].delivery == "failed")
        assert client.download(client.jobs()[-1].id).goals_met


def test_the_round_trip_works_over_tls(phantom, tmp_path):
    authority = certify(tmp_path, "ca")
    for name in ("node", "tps"):
        certify(tmp_path, name, authority)
    own = Access(tmp_path / "tps.pem", tmp_path / "tps.key", tmp_path / "ca.pem")
    host = Host(tmp_path, own.ssl_context(), own.ssl_context(ssl.PROTOCOL_TLS_CLIENT))
    try:
        with host.node(
            Access(tmp_path / "node.pem", tmp_path / "node.key", tmp_path / "ca.pem"), tls=True
        ):
            host.send(list(phantom.iterdir()))
            until(lambda: len(host.received) == 2)
            host.tls = None
            assert not host.associate().is_established
    finally:
        host.entity.shutdown()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"listen": "0.0.0.0:0"}, "accept that with --insecure"),
        ({"protocols": [{"ae_title": "A", "protocol": "none.yaml"}]}, "cannot be read"),
        ({"hosts": [{"ae_title": "TPS", "send_to": "nowhere"}]}, "line .*is not an address"),
    ],
)
def test_wrong_settings_stop_the_server_at_its_start(host, keys, message):
    with pytest.raises(InputError, match=message), host.node(**keys):
        pass


def test_a_segmentation_comes_back_as_a_structure_set_before_the_plan(host, case, folder):
    shapes = {roi.name: one for roi, one in roi_shapes(case.rois, case.slices_mm).items()}
    write_segmentation(folder / "SEG.dcm", case, shapes)
    with host.node():
        host.send([*slices(folder), folder / "SEG.dcm"])
        until(lambda: len(host.received) == 3)
    assert [one.Modality for one in host.received] == ["RTSTRUCT", "RTPLAN", "RTDOSE"]


def test_nothing_is_planned_in_a_pause_or_after_an_abort(host, folder):
    own = list_only_contoured(folder)
    with host.node() as client:
        association = host.send([folder / "RS.dcm", *own], end=None)
        assert no_job_starts(client)
        association.abort()
        assert no_job_starts(client)
        host.send(slices(folder))
        (job,) = until(client.jobs)
        with zipfile.ZipFile(host.folder / "data" / "cases" / f"{job.case_id}.zip") as case:
            assert len(case.namelist()) == 25


def test_an_image_that_breaks_off_in_its_own_association_puts_the_ct_in_doubt(host, folder):
    with host.node(wait_minutes=0.02) as client:
        host.send(list_only_contoured(folder))
        association = host.associate()
        send = association.dul.send_pdu

        def send_only_the_command(primitive):
            association.dul.send_pdu = lambda data: setattr(association.dul, "send_pdu", send)
            send(primitive)

        association.dul.send_pdu, association.dimse_timeout = send_only_the_command, 0.3
        assert "Status" not in association.send_c_store(pydicom.dcmread(slices(folder)[0]))
        host.send([folder / "RS.dcm"])
        assert "lost an image" in until(client.jobs)[0].error


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_the_inbox_is_private_and_its_ct_goes_with_its_last_job(host, phantom):
    data = host.folder / "data"
    data.mkdir(0o755)
    with host.node() as client:
        for count in (1, 2):
            host.send(list(phantom.iterdir()))
            until(lambda count=count: len(client.jobs()) == count)
        private = [*data.iterdir(), *data.glob("inbox/**/*")]
        assert [path for path in private if path.stat().st_mode & 0o077] == []
        client.delete_job(client.jobs()[1].id)
        assert len(list(data.glob("inbox/*/ct/*/*"))) == 24
    with closing(sqlite3.connect(data / "tpsbridge.sqlite")) as database, database:
        database.execute("UPDATE jobs SET request_id = substr(request_id, 1, 36)")  # as in 0.1
    with serving("127.0.0.1:0", Settings(data)) as address, Client(address) as client:
        client.delete_job(client.jobs()[0].id)
    assert [path for path in data.glob("inbox/**/*") if path.is_file()] == []


def test_an_outdated_plan_never_follows_the_current_one(host, folder):
    def send_and_plan():
        count = len(client.jobs())
        host.send(list(folder.iterdir()))
        until(lambda: [job.delivery for job in client.jobs()[count:]] == ["pending"])

    def refuse_old_contours(event):
        sets = event.dataset.get("ReferencedStructureSetSequence", ())
        return 0xA700 if sets and sets[0].ReferencedSOPInstanceUID != "1.2.3" else 0

    host.refusing = 1000
    with host.node() as client:
        send_and_plan()
        send_and_plan()
        until(lambda: client.jobs()[0].delivery == "failed")
        host.answer, host.refusing = refuse_old_contours, 0
        edit(folder / "RS.dcm", lambda dataset: setattr(dataset, "SOPInstanceUID", "1.2.3"))
        host.send([folder / "RS.dcm"])
        until(lambda: [job.delivery for job in client.jobs()] == ["failed", "failed", "sent"])
    assert len(host.received) == 2


@pytest.mark.parametrize("mishap", ["the dose is refused", "the plan's answer is lost"])
def test_the_dose_reaches_a_host_that_refuses_duplicates(host, result, tmp_path, mishap):
    def answer(event):
        if event.dataset.SOPInstanceUID in [one.SOPInstanceUID for one in host.received]:
            return 0xA700 if mishap == "the dose is refused" else 0xC001
        if first_try and mishap == "the plan's answer is lost":
            event.assoc.abort()
        elif first_try and event.dataset.Modality == "RTDOSE":
            return 0xA700
        return 0

    host.answer, first_try = answer, True
    job = result.write(tmp_path / "job" / "result").parent
    target = HostSettings(ae_title="TPS", send_to=f"127.0.0.1:{host.port}")
    assert Sender(target, None).send(job, "LOW")
    until(lambda: host.received)
    first_try = False
    assert Sender(target, None).send(job, "LOW") is None
    assert [one.Modality for one in host.received] == ["RTPLAN", "RTDOSE"]


def test_a_host_that_does_not_answer_is_hung_up_on_at_the_stop(host, result, tmp_path):
    asked, over = threading.Event(), threading.Event()
    host.answer = lambda event: asked.set() or not over.wait(50)
    sender = Sender(HostSettings(ae_title="TPS", send_to=f"127.0.0.1:{host.port}"), None)
    with ThreadPoolExecutor() as threads:
        sending = threads.submit(sender.send, result.write(tmp_path / "j" / "result").parent, "LOW")
        asked.wait(50)
        sender.close()
        try:
            assert sending.result(20).cause == "it did not answer to RP.dcm"
        finally:
            over.set()


@pytest.mark.parametrize("tls", [False, True])
def test_idle_connections_stop_neither_the_node_nor_its_stop(host, tmp_path, tls):
    options = ["--dicom", host.write_settings(tls=tls)]
    if tls:
        certify(tmp_path, "node", certify(tmp_path, "ca"))
        files = [tmp_path / name for name in ("node.pem", "node.key", "ca.pem")]
        options += ["--tls-cert", files[0], "--tls-key", files[1], "--client-ca", files[2]]
        host.tls = Access(*files).ssl_context(ssl.PROTOCOL_TLS_CLIENT)
    with server_process(*options) as (server, _), ExitStack() as stack:
        stack.callback(server.kill)
        host.node_port = int(server.stdout.readline().split(":")[-1])
        for _ in range(80):
            idle = stack.enter_context(socket.create_connection(("127.0.0.1", host.node_port), 20))
        idle.sendall(b"\x16\x03\x01" if tls else b"\x01\x00\x00")  # and stops in mid-word
        assert host.associate().send_c_echo().Status == 0
        server.terminate()
        assert server.wait(20) == 0


def test_health_tells_of_a_node_that_cannot_make_jobs(host, phantom, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tpsbridge.server.node.node._RETRY_S", 0.5)
    with host.node() as client:
        with monkeypatch.context() as patched:
            patched.setattr(Jobs, "submit", fail)
            host.send(list(phantom.iterdir()))
            until(lambda: not is_healthy(host.address), 20)
        until(lambda: is_healthy(host.address))
        assert len(client.jobs()) == 1


def test_a_case_waits_for_the_plan_and_dose_that_its_protocol_needs(host, phantom, result):
    keys = UNPURSUED | {"beams": None, "previous": {"beams": True, "dose": "compare"}}
    (host.folder / "again.yaml").write_text(yaml.safe_dump(keys))
    old = result.write(host.folder / "old")
    with host.node(protocols=[{"ae_title": "LOW", "protocol": "again.yaml"}]) as client:
        host.send([old / "RP.dcm", phantom / "RS.dcm", *slices(phantom)])
        assert no_job_starts(client)
        host.send([old / "RD.dcm"])
        until(lambda: len(host.received) == 2)
        (job,) = client.jobs()
        assert client.download(job.id).summary["previous"]["rois"] == result.summary["rois"]
        assert [
            b.IonControlPointSequence[0].GantryAngle for b in host.received[0].IonBeamSequence
        ] == [0, 80]
        client.delete_job(job.id)
        assert not list((host.folder / "data/inbox").glob("*/earlier/*"))
