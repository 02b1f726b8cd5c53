from tests.support import KEYS, write_phantom
from tpsbridge import Protocol, plan, read_case


def test_the_report_has_a_curve_for_each_roi_the_goals_and_the_warning(result):
    page = result.files["report.html"].decode()
    assert page.count("<g data-roi=") == len(result.summary["rois"]) == 4
    assert "Target D95% &gt;= 19 Gy" in page
    assert "not a medical device" in page


def test_names_stay_text_and_the_patients_name_stays_out(tmp_path):
    name = "<script>{{ 7*7 }}"
    rois = {name: ("ORGAN", (30, 30, 0), (40, 40, 8))}
    case = read_case(write_phantom(tmp_path, rois=rois, patient_id="<b>"))
    files = plan(
        case,
        Protocol(
            **KEYS,
            goals=[f"{name} Dmax >= 99 Gy"],
            objectives=[{"roi": "Target", "type": "uniform", "dose_gy": 20}],
        ),
    ).files
    page = files["report.html"].decode()
    assert "&lt;script&gt;{{ 7*7 }}" in page
    assert "FAILED" in page
    for absent in ("<script>", "<b>", "Phantom"):
        assert absent not in page
    assert b"Phantom" not in files["summary.json"]
