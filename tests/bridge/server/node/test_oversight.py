"""Seeing into the node, and changing it while it runs."""

import yaml

from tests.bridge.server.node.cases import slices
from tests.servers import until
from tpsbridge import Client
from tpsbridge.cli.main import main
from tpsbridge.server.main import Settings, serving


def lacks(client):
    return " ".join(one.lacks for one in client.inbox())


def test_a_case_waits_in_sight_is_planned_by_the_current_protocol_resent_and_erased(
    host, phantom, capsys, caplog
):
    with host.node() as client:
        assert host.associate(calling="STRANGER").is_rejected
        host.send(slices(phantom)[2:])
        assert "A structure set" in lacks(client)
        host.send([phantom / "RS.dcm"])
        (waiting,) = client.inbox()
        assert (waiting.host, waiting.called, waiting.patient_id) == ("TPS", "LOW", "BOX")
        assert not main(["jobs", "inbox", f"--server={host.address}"])
        assert "lacks: 2 image(s)" in capsys.readouterr().out
        client.backup(host.folder / "backup")

        (protocol := host.folder / "LOW.yaml").write_text("particle: [")
        until(lambda: "Its protocol is broken" in lacks(client))
        host.send(slices(phantom)[:2])
        assert client.jobs() == []
        protocol.write_text((host.folder / "HIGH.yaml").read_text())
        (job,) = until(lambda: [one for one in client.jobs() if one.delivery == "sent"])
        assert (job.label, job.host, job.called) == ("BOX", "TPS", "LOW")
        assert job.protocol == "LOW.yaml: proton impt, Target 40 Gy in 10 fractions"
        assert job.structure_set == waiting.structure_set != ""
        assert client.inbox() == []

        assert not main(["jobs", "resend", job.id, f"--server={host.address}"])
        until(lambda: client.job(job.id).delivery == "sent")
        assert [one.Modality for one in host.received] == ["RTPLAN", "RTDOSE"] * 2

        keys = yaml.safe_load((settings := host.folder / "node.yaml").read_text())
        keys["protocols"][1]["ae_title"] = "NEW"
        settings.write_text(yaml.safe_dump(keys))
        until(lambda: _is_taken(host, "NEW"))
        host.send(slices(phantom)[:3], "NEW")
        assert host.associate("HIGH").is_rejected

        count = len(slices(phantom)) + 4
        assert client.erase_patient("BOX") == {"jobs": 1, "cases": 1, "inbox_files": count}
        assert not [path for path in (host.folder / "data").glob("*/**/*") if path.is_file()]
    assert "'STRANGER' at 127.0.0.1 called 'LOW', and was rejected" in caplog.text

    restored = Settings(host.folder / "backup", dicom=host.write_settings())
    with serving("127.0.0.1:0", restored) as address, Client(address) as client:
        assert client.inbox() == [waiting]


def _is_taken(host, called):
    if taken := (association := host.associate(called)).is_established:
        association.release()
    return taken
