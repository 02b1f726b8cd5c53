"""Plans and batches side by side."""

import csv
import json
import shutil

import pytest

from tests.bridge.planning.previous.records import scaled
from tests.bridge.report.browser import needs_browser, watched_page
from tests.support import KEYS
from tpsbridge import Client, InputError, Protocol, compare
from tpsbridge.cli.main import main
from tpsbridge.report.cohort import Row, write_cohort
from tpsbridge.server.main import Settings, serving

HOSTILE = '=1<img src=x onerror="window.hit=1">'


def test_three_plans_here_and_on_a_server(phantom, result, tmp_path, capsys):
    result.write(tmp_path / "Ours")
    for factor in (0.5, 1.1):
        scaled(result.rt_dose, factor).save_as(tmp_path / f"{factor}.dcm")
    goals = ["Target D95% >= 18 Gy", "Target EQD2(2) D50% >= 15 Gy"]
    prescription = KEYS["prescription"] | {"fractions": 5}
    (file := tmp_path / "p.yaml").write_text(
        json.dumps(KEYS | {"goals": goals, "prescription": prescription})
    )
    doses = [tmp_path / name for name in ("Ours", "0.5.dcm", "1.1.dcm")]
    options = [f"--structures={phantom}", f"--protocol={file}", f"--out={tmp_path}/a"]
    assert not main(["compare", *map(str, doses), *options])
    assert "FAILED" in capsys.readouterr().out
    found = json.loads((tmp_path / "a/comparison.json").read_text())
    assert [(one["name"], one["goals_met"], one["fractions"]) for one in found["plans"]] == [
        *(("Ours", True, 10), ("Plan 2", False, 5), ("Plan 3", True, 5))
    ]
    mean_gy = result.summary["rois"]["Target"]["mean_gy"]
    assert [one["rois"]["Target"]["mean_gy"] for one in found["plans"]] == pytest.approx(
        [mean_gy, 0.5 * mean_gy, 1.1 * mean_gy], abs=0.01
    )
    keys = {"structures": phantom, "protocol": Protocol.read(file), "out": tmp_path / "b"}
    with serving("127.0.0.1:0", Settings()) as address, Client(address) as client:
        assert client.compare(doses[0], doses[1:], **keys) == found
        with pytest.raises(InputError, match="Gamma's mm"):
            client.compare(result, result, mm=0)
    tables = {(tmp_path / name / "comparison.csv").read_bytes() for name in "ab"}
    assert len(tables) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"names": ["A"]}, "2 plans and 1 name"),
        ({"names": ["A", " A"]}, "must differ"),
        ({"protocol": Protocol(**KEYS)}, "give --structures too"),
        ({"overwrite": True}, "for the folder of --out"),
    ],
)
def test_options_that_make_no_sense(result, keys, message):
    with pytest.raises(InputError, match=message):
        compare(result, result, **keys)


def test_the_output_folder_of_a_plan_is_never_replaced(result, tmp_path):
    with pytest.raises(InputError, match="holds"):
        compare(result, result, out=result.write(tmp_path / "plan"), overwrite=True)


def with_organ(summary, more_gy):
    organ = summary["rois"]["Organ"]
    own = organ | {"mean_gy": organ["mean_gy"] + more_gy}
    return summary | {"rois": summary["rois"] | {"Organ": own}}


def cohort(folder, summaries):
    rows = [Row(name, str(n), one, None) for n, (name, one) in enumerate(summaries.items())]
    for row in rows:
        (folder / row.folder).mkdir(parents=True)
        (folder / row.folder / "summary.json").write_text(json.dumps(row.summary))
    write_cohort(folder, rows)
    return folder


@pytest.fixture(scope="module")
def cohorts(result, tmp_path_factory):
    """The organ has 1 and 3 Gy less in two patients, and 2 Gy more in a third."""
    root, summary = tmp_path_factory.mktemp("cohorts"), result.summary
    before = {"A": with_organ(summary, 1), "B": with_organ(summary, 3)}
    before[HOSTILE] = with_organ(summary, -2)
    previous = {"dose": "compare", "max_gy": 21.0}
    cohort(root / "Paired", {k: summary | {"previous": v | previous} for k, v in before.items()})
    cohort(root / "Photons", before)
    cohort(root / "Protons", dict.fromkeys([HOSTILE, "B", "A", "Only here"], summary))
    return root


def test_batches_are_paired_by_name(cohorts, tmp_path):
    found = compare(cohorts / "Photons", cohorts / "Protons", out=tmp_path / "out")
    (organ,) = (one for one in found["figures"] if one["figure"].startswith("Organ"))
    assert [organ[key] for key in ("pairs", "unpaired", "better", "worse")] == [3, 1, 2, 1]
    assert organ["median_difference"] == pytest.approx(-1)
    assert "Only here: Photons has no plan." in found["warnings"]
    for path, column in (
        (tmp_path / "out/comparison.csv", "Protons - Photons"),
        (cohorts / "Paired/cohort.csv", "New - Previous"),
    ):
        rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))[:3]
        cells = {row["name"]: float(row[f"{organ['figure']} [{column}]"]) for row in rows}
        assert cells == pytest.approx({"A": -1, "B": -3, f"'{HOSTILE}": 2})


def test_a_batch_is_only_compared_with_whole_batches(cohorts, result, tmp_path):
    with pytest.raises(InputError, match="only with batches"):
        compare(cohorts / "Photons", result)
    (shutil.copytree(cohorts / "Protons", tmp_path / "b") / "cohort.csv").write_text("name\nA\n")
    with pytest.raises(InputError, match="not as a batch wrote it"):
        compare(cohorts / "Photons", tmp_path / "b")


@needs_browser
def test_the_cohort_pages_show_the_pairs(cohorts, tmp_path):
    compare(cohorts / "Photons", cohorts / "Protons", out=tmp_path / "out")
    with watched_page() as page:
        for path in (cohorts / "Paired/cohort.html", tmp_path / "out/comparison.html"):
            page.goto(path.as_uri())
            cells = page.locator(".tallies tr", has_text="Organ").locator("td").all_inner_texts()
            assert [" ".join(one.split()) for one in cells[4:]] == ["−1.00 Gy", "2", "0", "1"]
            assert page.locator("figure", has_text="Organ").locator("g title").count() == 3
            patient = page.locator("details", has_text=HOSTILE)
            patient.locator("b").click()
            assert patient.locator("td.worse").is_visible()
            assert page.evaluate("[window.hit, document.images.length]") == [None, 0]
