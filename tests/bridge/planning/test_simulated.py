import gzip

import numpy as np
import pytest

from tests.support import KEYS, dose_of, notes, planned
from tpsbridge import Client, InputError, Protocol, recompute
from tpsbridge.cli.main import main
from tpsbridge.server.main import Settings, serving

SPOTS = {"spacing_mm": 8, "layer_spacing_mm": 6, "min_mu": 0.3}


def test_every_way_in_gives_one_dose_with_let_beside_it(case, phantom, result, tmp_path):
    file, out = result.write(tmp_path / "plan") / "RP.dcm", tmp_path / "out"
    keys = {"machine": "generic", "grid_mm": 4, "protons": 2e5, "seed": 3}
    local = recompute(case, file, engine="monte-carlo", **keys)
    assert local.summary["rois"]["Target"]["mean_gy"] == pytest.approx(
        result.summary["rois"]["Target"]["mean_gy"], rel=0.02
    )
    assert "200,000 protons leave an uncertainty" in notes(local)
    with serving("127.0.0.1:0", Settings()) as address, Client(address) as client:
        remote = client.recompute(phantom, file, **keys)
    options = [f"--{key.replace('_', '-')}={value}" for key, value in keys.items()]
    for _ in range(2):
        assert (
            main(["dose", str(phantom), f"--plan={file}", f"--out={out}", "--overwrite", *options])
            == 0
        )
    let = (out / "monte-carlo" / "let.nrrd").read_bytes()
    assert let == local.files["monte-carlo/let.nrrd"] == remote.files["monte-carlo/let.nrrd"]
    assert sorted(path.name for path in out.rglob("*.dcm")) == ["RD.dcm", "RP.dcm"]
    header, data = let.split(b"\n\n", 1)
    dose = dose_of(remote)
    assert b"sizes: %d %d %d" % dose.shape[::-1] in header
    values = np.frombuffer(gzip.decompress(data), "<f4").reshape(dose.shape)
    assert 1.5 < values[dose > 18].mean() < 6


@pytest.mark.parametrize(
    "method",
    [{"name": "beamlet-free", "protons": 600_000}, {"protons_per_spot": 1500, "iterations": 40}],
)
def test_optimising_on_monte_carlo_covers_the_target(case, method):
    errors = {"range_percent": 3}
    found = planned(case, method=method, spots=SPOTS, dose={"protons": 300_000}, robustness=errors)
    target = found.summary["rois"]["Target"]
    assert target["d95_gy"] > 18.3
    assert target["mean_gy"] == pytest.approx(20, abs=0.35)
    assert target["d5_gy"] < 21.3
    assert found.summary["dose"]["engine"] == "monte-carlo"
    assert found.summary["plan"]["least_spot_mu"] >= 0.3
    assert "cannot optimise robustly" in notes(found)
    assert len(found.summary["robustness"]["scenarios"]) == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"particle": "carbon", "dose": {"engine": "monte-carlo"}}, "only protons, not carbon"),
        ({"dose": {"engine": "pencil-beam", "protons": 10**6}}, "for the engine monte-carlo"),
        (
            {"method": {"name": "beamlet-free"}, "dose": {"engine": "pencil-beam"}},
            "cannot be pencil",
        ),
        (
            {"method": {"name": "beamlet-free", "protons": 10**5}, "spots": {"spacing_mm": 2}},
            "too few",
        ),
        ({"robustness": {"optimise": True}}, 'give "setup_mm"'),
    ],
)
def test_what_cannot_be_simulated_is_refused(case, keys, message):
    with pytest.raises(InputError, match=message):
        planned(case, **keys)


@pytest.mark.parametrize("typed", ["4e7", "4.0E+7", "40,000,000", "40 000 000", "40.000.000"])
def test_a_proton_count_reads_as_typed(typed):
    assert Protocol(**KEYS | {"dose": {"protons": typed}}).dose.protons == 40_000_000
