import ssl
import time
from contextlib import contextmanager

import pydicom
import pytest
import yaml
from pydicom import uid
from pynetdicom import AE, evt
from pynetdicom.sop_class import Verification

from tests.exports import write_segmentation
from tests.servers import certify, until
from tests.support import KEYS, edit, planned, spot_lists, write_phantom
from tpsbridge import Client, InputError
from tpsbridge.planning.shapes import roi_shapes
from tpsbridge.service.access import Access
from tpsbridge.service.server import Settings, serving

QUIET_S = 0.2


class Host:
    """A planning system, with a node's settings that point at it."""

    def __init__(self, folder, server_tls=None, client_tls=None):
        self.folder, self.received, self.refusing, self.tls = folder, [], 0, client_tls
        self.entity = AE("TPS")
        for sop_class in (uid.RTStructureSetStorage, uid.RTIonPlanStorage, uid.RTDoseStorage):
            self.entity.add_supported_context(sop_class)
        handlers = [(evt.EVT_C_STORE, self.on_store)]
        self.port = self.entity.start_server(
            ("127.0.0.1", 0), False, server_tls, handlers
        ).server_address[1]

    def on_store(self, event):
        if self.refusing:
            self.refusing -= 1
            return 0xA700
        self.received.append(event.dataset)
        return 0

    @contextmanager
    def node(self, access=None, **keys):
        for name, dose_gy in (("LOW", 20), ("HIGH", 40)):
            prescription = KEYS["prescription"] | {"dose_gy": dose_gy}
            (self.folder / f"{name}.yaml").write_text(
                yaml.safe_dump(KEYS | {"prescription": prescription})
            )
        config = {
            "listen": "127.0.0.1:0",
            "quiet_s": QUIET_S,
            "hosts": [{"ae_title": "TPS", "send_to": f"127.0.0.1:{self.port}"}],
            "protocols": [
                {"ae_title": name, "protocol": f"{name}.yaml"} for name in ("LOW", "HIGH")
            ],
        }
        (self.folder / "node.yaml").write_text(yaml.safe_dump(config | keys))
        settings = Settings(
            self.folder / "data", access or Access(), dicom=self.folder / "node.yaml"
        )
        with (
            serving(
                "127.0.0.1:0",
                settings,
                lambda at: setattr(self, "node_port", int(at.split(":")[1])),
            ) as address,
            Client(address) as client,
        ):
            yield client

    def associate(self, called="LOW", calling="TPS"):
        entity = AE(calling)
        for sop_class in (
            Verification,
            uid.CTImageStorage,
            uid.RTStructureSetStorage,
            uid.RTDoseStorage,
            uid.SegmentationStorage,
        ):
            entity.add_requested_context(sop_class)
        return entity.associate(
            "127.0.0.1",
            self.node_port,
            ae_title=called,
            tls_args=self.tls and (self.tls, "127.0.0.1"),
        )

    def send(self, paths, called="LOW"):
        association = self.associate(called)
        assert [association.send_c_store(pydicom.dcmread(p)).Status for p in paths] == [0] * len(
            paths
        )
        association.release()


@pytest.fixture
def host(tmp_path):
    host = Host(tmp_path)
    yield host
    host.entity.shutdown()


def slices(folder):
    return sorted(folder.glob("CT*"))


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
    assert spot_lists(host.received[0]) == spot_lists(planned(case).rt_plan)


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
