"""A DICOM host on loopback."""

from contextlib import contextmanager

import pydicom
import yaml
from pydicom import uid
from pynetdicom import AE, evt
from pynetdicom.sop_class import Verification

from tests.support import KEYS, UNPURSUED
from tpsbridge import Client
from tpsbridge.server.access import Access
from tpsbridge.server.main import Settings, serving

QUIET_S = 0.2


class Host:
    """A planning system, with a node's settings that point at it."""

    def __init__(self, folder, server_tls=None, client_tls=None):
        self.folder, self.received, self.refusing, self.tls = folder, [], 0, client_tls
        self.answer = None
        self.entity = AE("TPS")
        for sop_class in (uid.RTStructureSetStorage, uid.RTIonPlanStorage, uid.RTDoseStorage):
            self.entity.add_supported_context(sop_class)
        handlers = [(evt.EVT_C_STORE, self.on_store)]
        self.port = self.entity.start_server(
            ("127.0.0.1", 0), False, server_tls, handlers
        ).server_address[1]

    def on_store(self, event):
        if self.answer and (status := self.answer(event)):
            return status
        if self.refusing:
            self.refusing -= 1
            return 0xA700
        self.received.append(event.dataset)
        return 0

    def write_settings(self, **keys):
        for name, dose_gy in (("LOW", 20), ("HIGH", 40)):
            prescription = KEYS["prescription"] | {"dose_gy": dose_gy}
            (self.folder / f"{name}.yaml").write_text(
                yaml.safe_dump(UNPURSUED | {"prescription": prescription})
            )
        config = {
            "listen": "127.0.0.1:0",
            "quiet_s": QUIET_S,
            "settle_s": QUIET_S,
            "hosts": [{"ae_title": "TPS", "send_to": f"127.0.0.1:{self.port}"}],
            "protocols": [
                {"ae_title": name, "protocol": f"{name}.yaml"} for name in ("LOW", "HIGH")
            ],
        }
        (self.folder / "node.yaml").write_text(yaml.safe_dump(config | keys))
        return self.folder / "node.yaml"

    @contextmanager
    def node(self, access=None, **keys):
        self.write_settings(**keys)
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
            self.address = address
            yield client

    def associate(self, called="LOW", calling="TPS"):
        entity = AE(calling)
        for sop_class in (
            Verification,
            uid.CTImageStorage,
            uid.RTStructureSetStorage,
            uid.RTDoseStorage,
            uid.RTIonPlanStorage,
            uid.SegmentationStorage,
        ):
            entity.add_requested_context(sop_class)
        return entity.associate(
            "127.0.0.1",
            self.node_port,
            ae_title=called,
            tls_args=self.tls and (self.tls, "127.0.0.1"),
        )

    def send(self, paths, called="LOW", end="release"):
        association = self.associate(called)
        assert [association.send_c_store(pydicom.dcmread(p)).Status for p in paths] == [0] * len(
            paths
        )
        if end:
            getattr(association, end)()
        return association
