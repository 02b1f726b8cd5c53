import json
import os

import pydicom
import pytest
import yaml

from tests.servers import server_process
from tests.support import KEYS, spot_lists
from tpsbridge.cli.main import main


def run(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture
def saved(tmp_path):
    def save(**keys):
        (tmp_path / "p.yaml").write_text(yaml.safe_dump(KEYS | keys))
        return tmp_path / "p.yaml"

    return save


@pytest.mark.parametrize(
    ("goal", "status", "said"),
    [
        ("Target Dmean >= 19 Gy", 0, "met"),
        ("Body Dmin >= 0.1 Gy", 3, "FAILED"),
        ("Liver Dmax < 1 Gy", 2, 'no ROI "Liver"'),
    ],
)
def test_the_exit_status_tells_the_outcome(phantom, saved, tmp_path, capsys, goal, status, said):
    protocol = saved(goals=[goal], objectives=[{"roi": "Target", "type": "uniform", "dose_gy": 20}])
    assert run("plan", phantom, "--protocol", protocol, "--out", tmp_path / "out") == status
    assert (tmp_path / "out").exists() == (status != 2)
    assert said in "".join(capsys.readouterr())


def test_dose_recomputes_a_plan(phantom, result, tmp_path):
    plan = result.write(tmp_path / "plan") / "RP.dcm"
    options = "--machine", "generic", "--rbe", 1, "--grid-mm", 2, "--out", tmp_path / "out"
    assert run("dose", phantom, "--plan", plan, *options) == 0
    mean = json.loads((tmp_path / "out" / "summary.json").read_text())["rois"]["Target"]["mean_gy"]
    assert mean == pytest.approx(20 / 1.1, rel=0.015)


def test_inspect_lists_the_case_without_the_patients_name(phantom, capsys):
    assert run("inspect", phantom) == 0
    shown = capsys.readouterr().out
    assert "24 slices, HFS, 32 x 40 x 24 voxels of 4 x 4 x 4 mm" in shown
    assert "Phantom" not in shown
    run("inspect", phantom, "--json")
    rois = json.loads(capsys.readouterr().out)["structure_sets"][0]["rois"]
    assert {roi["name"]: roi["contours"] for roi in rois}.items() >= {
        "Target": 6,
        "Empty": 0,
    }.items()


def test_a_server_on_more_cores_gives_the_same_plan(phantom, saved, tmp_path):
    arguments = phantom, "--protocol", saved(), "--out"
    environment = os.environ | {"NUMBA_NUM_THREADS": "3"}
    with server_process(env=environment) as (server, address):
        assert run("submit", *arguments, tmp_path / "remote", "--server", address) == 0
    assert server.returncode == 0
    assert run("plan", *arguments, tmp_path / "local") == 0
    remote, local = (pydicom.dcmread(tmp_path / name / "RP.dcm") for name in ("remote", "local"))
    assert spot_lists(remote) == spot_lists(local)


def test_the_demo_shows_progress_and_leaves_a_plan(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run("demo") == 0
    assert "Optimising" in capsys.readouterr().err
    assert pydicom.dcmread(tmp_path / "tpsbridge-demo" / "RP.dcm").PatientID == "SAMPLE"


def test_jobs_lists_watches_fetches_cancels_and_deletes(phantom, saved, tmp_path, capsys):
    def said(*arguments, status=0):
        assert run(*arguments, "--server", address) == status
        return capsys.readouterr().out

    with server_process() as (_, address):
        first, second = (
            said("submit", phantom, "--protocol", saved(), "--detach").strip() for _ in range(2)
        )
        assert "cancelled" in said("jobs", "cancel", second)
        assert "succeeded" in said("jobs", "watch", first)
        said("jobs", "fetch", second, "--out", tmp_path / "none", status=1)
        said("jobs", "fetch", first, "--out", tmp_path / "out")
        said("jobs", "delete", second)
        assert [job["id"] for job in json.loads(said("jobs", "list", "--json"))["jobs"]] == [first]
        assert said("jobs", "list").startswith(first)
        assert "Target" in said("evaluate", phantom, "--dose", tmp_path / "out" / "RD.dcm")
    assert not (tmp_path / "none").exists()


@pytest.mark.parametrize("command", [["plan", "case", "--protocol"], ["jobs", "list", "--server"]])
def test_a_repeated_option_is_refused(command, capsys):
    with pytest.raises(SystemExit, match="2"):
        run(*command, "a", command[-1], "b")
    assert f"{command[-1]}: is given twice" in capsys.readouterr().err
