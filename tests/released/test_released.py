"""What release 0.1.0 offered and stored. docs/development.md says how its files here were made."""

import hashlib
import json
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

from tests.servers import server_process
from tests.support import ROOT
from tpsbridge import Client, InputError, Protocol, Result, __version__, batch, evaluate
from tpsbridge.cli.main import main
from tpsbridge.report.cohort import Row, write_cohort

HERE = Path(__file__).parent


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(HERE / "0.1.0.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def content(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_its_data_folder_opens_whole(stored, capsys):
    said = json.loads((stored / "answers.json").read_text("utf-8"))
    jobs, audit = said["jobs"], (stored / "data" / "audit.log").read_bytes()
    cases = content(stored / "data" / "cases")
    # By default, jobs as old as these would expire.
    options = "--data", stored / "data", "--keep-days", 30_000
    with server_process(*options) as (_, address), Client(address) as client:
        assert client.cases() == said["cases"]
        found = {job.id: [job.state, job.error] for job in client.jobs()}
        assert {job_id: found[job_id] for job_id in said["states"]} == said["states"]
        assert "Target 20 Gy in" in client.job(jobs["succeeded"]).protocol
        with pytest.raises(InputError, match='There is no ROI "Target"'):
            client.download(jobs["failed"])

        out = stored / "fetched"
        assert (
            main(["jobs", "fetch", jobs["succeeded"], f"--server={address}", f"--out={out}"]) == 0
        )
        assert "Target Dmean >= 19 Gy" in capsys.readouterr().out
        digests = {name: hashlib.sha256(data).hexdigest() for name, data in content(out).items()}
        assert digests == said["sha256"]

        assert list(client.watch(jobs["unfinished"]))[-1].state == "succeeded"
        target = client.download(jobs["unfinished"]).summary["rois"]["Target"]
        assert target["mean_gy"] == pytest.approx(20, rel=0.02)
    assert content(stored / "data" / "cases") == cases
    assert (stored / "data" / "audit.log").read_bytes().startswith(audit)


def test_its_batch_is_planned_again_and_no_result_is_lost(stored):
    out, protocol = stored / "batch", Protocol.read(stored / "protocol.yaml")
    current, outdated = content(out / "a"), content(out / "outdated" / "a-1")
    for is_reused in (False, True):
        planned, failed = batch(stored / "patients", protocol, out)
        assert (planned.reused, planned.summary["versions"]["tpsbridge"]) == (
            is_reused,
            __version__,
        )
        assert 'There is no ROI "Target"' in failed.error
        assert [content(path) for path in sorted((out / "outdated").iterdir())] == [
            outdated,
            current,
        ]


def test_its_result_is_read_tabled_and_replaced(stored):
    folder = stored / "batch" / "a"
    result = Result(content(folder))
    assert result.goals_met
    assert result.rt_plan.Modality == "RTPLAN"
    found = evaluate(stored / "patients" / "a", folder / "RD.dcm")["rois"]["Target"]
    assert found["mean_gy"] == pytest.approx(result.summary["rois"]["Target"]["mean_gy"], rel=1e-3)
    write_cohort(stored, [Row("a", "a", result.summary, None)])
    assert '"a","planned"' in (stored / "cohort.csv").read_text("utf-8-sig")
    assert content(result.write(folder, overwrite=True)) == result.files


@pytest.mark.skipif(not shutil.which("buf"), reason="needs buf, from the dev extra")
def test_buf_holds_the_api_to_the_released_one(tmp_path):
    protos = shutil.copytree(ROOT / "protos", tmp_path / "protos")
    command = ["buf", "breaking", protos, "--against", HERE / "0.1.0.binpb"]
    subprocess.run(command, check=True)
    api = protos / "tpsbridge" / "v1" / "planning.proto"
    lines = api.read_text("utf-8").splitlines()
    api.write_text("\n".join(line for line in lines if " request_id = " not in line), "utf-8")
    broken = subprocess.run(command, capture_output=True, text=True)
    assert broken.returncode
    assert 'name "request_id"' in broken.stdout
