import ast
import json
import os
import re
import runpy
import subprocess
import sys
import tomllib

import matplotlib

from tests.support import ROOT, UNPURSUED
from tpsbridge import Result
from tpsbridge.cli.arguments import build_parser
from tpsbridge.server.main import Settings, serving


def run(name, out, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.setattr(sys, "argv", [name, str(out)])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def test_an_own_objective_spares_the_brainstem(tmp_path, monkeypatch, capsys):
    said = run("own_objective.py", tmp_path / "out", monkeypatch, capsys)
    _, plain_gy, covered_gy, spared_gy = map(float, re.findall(r"([\d.]+) Gy", said))
    assert spared_gy < plain_gy - 2
    assert covered_gy > 51.3
    assert Result.read(tmp_path / "out").goals_met


def test_photons_give_the_brain_more_than_protons(tmp_path, monkeypatch, capsys):
    said = run("compare_plans.py", tmp_path / "both.png", monkeypatch, capsys)
    assert float(re.search(r"Brain: .* by (\S+) Gy", said)[1]) > 1
    assert (tmp_path / "both.png").read_bytes().startswith(b"\x89PNG")


SMALL_INSTALL = f"""#!{sys.executable}
import sys
sys.modules.update(dict.fromkeys("numpy scipy numba pydicom pynetdicom jinja2 psutil".split()))
from tpsbridge.cli.main import run
run()
"""


def test_the_console_script_needs_only_python_3_6_and_the_small_install(phantom, tmp_path):
    script = ROOT / "examples" / "tps_console.py"
    ast.parse(script.read_text(), feature_version=(3, 6))
    protocol = tmp_path / "protocol.yaml"
    protocol.write_text(json.dumps(UNPURSUED | {"goals": ["Target Dmean <= 1 Gy"]}))
    (small := tmp_path / "tpsbridge-small").write_text(SMALL_INSTALL)
    small.chmod(0o755)
    environment = os.environ | {"TPSBRIDGE": str(small)}
    with serving("127.0.0.1:0", Settings()) as address:
        command = [
            sys.executable,
            "-S",
            script,
            phantom,
            protocol,
            tmp_path / "out",
            f"--server={address}",
        ]
        planned, refused = (
            subprocess.run(command, capture_output=True, text=True, env=environment) for _ in "12"
        )
        compare = [small, "compare", *[tmp_path / "out"] * 2, "--structures", phantom, command[-1]]
        assert "Target" in subprocess.check_output(compare, text=True)
    assert (planned.returncode, refused.returncode) == (3, 1)
    assert "FAILED: Target Dmean <= 1 Gy" in planned.stdout
    assert "--overwrite" in refused.stderr


def test_the_small_install_and_the_deployments_fit_the_package():
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert set((ROOT / "requirements-client.txt").read_text().splitlines()[1:]) < set(needed)
    unit, image = (
        (ROOT / "examples" / name).read_text().replace("\\\n", "")
        for name in ("tpsbridge.service", "Containerfile")
    )
    for words in (
        re.search(r"ExecStart=\S+(.*)", unit)[1].split(),
        json.loads(re.search(r"^CMD (.*)", image, re.MULTILINE)[1]),
    ):
        assert build_parser().parse_args(words).max_job_minutes
