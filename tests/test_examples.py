import re
import runpy
import sys

import matplotlib

from tests.support import ROOT
from tpsbridge import Result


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
