"""A phantom that was moved or deformed by a known transform, and scanned again."""

import json
from dataclasses import replace

import numpy as np
import pydicom
import pytest
from pydicom.uid import DeformableSpatialRegistrationStorage

from benchmarks import repeat_cts as made
from tests.bridge.report.browser import needs_browser, watched_page
from tests.support import (
    KEYS,
    UNPURSUED,
    box_loops,
    centred_grid,
    dciodvfy_errors,
    needs_dciodvfy,
    planned,
)
from tpsbridge import Client, InputError, Protocol, Result, batch, read_case, recompute
from tpsbridge.cli.main import main
from tpsbridge.registration.deformable import jacobians
from tpsbridge.sample.files import Drawing, write_case
from tpsbridge.server.main import Settings, serving
from tpsengine.geometry.grid import Volume

TRUE = made.rigid((31, -22, 17), (2, -1.5, 2.5))
BLOBS = [((25, -25, 10), 900), ((-30, 20, -12), 700), ((-15, -30, 15), -700), ((8, 12, 0), 200)]
WARNED = "match badly"


@pytest.fixture(scope="module")
def planning(tmp_path_factory):
    """An egg with four balls in it, of which the last is the target. It holds its plan."""
    grid, folder = centred_grid((75, 69, 54), 3.0), tmp_path_factory.mktemp("planning")
    z, y, x = np.meshgrid(*(grid.axis_mm(a) for a in (2, 1, 0)), indexing="ij")
    depth_mm = 50 * (1 - np.sqrt((x / 66) ** 2 + (y / 57) ** 2 + (z / 46) ** 2))
    hu = 1000 * (np.clip(0.5 + depth_mm / 4, 0, 1) - 1)
    for (x0, y0, z0), more in BLOBS:
        hu += more * np.clip(3.5 - np.sqrt((x - x0) ** 2 + (y - y0) ** 2 + (z - z0) ** 2) / 4, 0, 1)
    target = Drawing("Target", "PTV", box_loops((-4, 0, -12), (20, 24, 12), grid.axis_mm(2)))
    write_case(folder / "case", "EGG", Volume(grid, hu), [target])
    keys = UNPURSUED | {"beams": [20, 100], "grid_mm": 3, "method": {"iterations": 30}}
    planned(read_case(folder / "case"), **keys).write(folder / "case" / "plan")
    return folder / "case"


def scanned_again(planning, folder, back, shift_mm=(0, 0, 0), frame_uid=None):
    source = made.read_series(planning)
    like = replace(source, origin_mm=source.origin_mm + shift_mm)
    hu = made.warped(source.hu, source, like, back, -1000)
    return made.write_series(folder, replace(like, hu=hu), frame_uid)


@pytest.fixture(scope="module")
def repeat(planning):
    return scanned_again(planning, planning.parent / "repeat", made.back_by(TRUE), (29, -20, 18))


def d95(result):
    return result.summary["rois"]["Target"]["d95_gy"]


def dose_on(case, planning):
    return recompute(case, planning / "plan/RP.dcm", machine="generic", grid_mm=3)


@pytest.fixture(scope="module")
def registered(planning, repeat):
    return read_case(repeat, register=planning)


@pytest.fixture(scope="module")
def recalculated(planning, registered):
    return dose_on(registered, planning)


def forward(planning, repeat, matrix=TRUE):
    own = made.frame_of(repeat)
    return made.registration(own, "EGG", (own, np.eye(4)), (made.frame_of(planning), matrix))


def test_the_transform_is_found_and_the_dose_moves_with_the_patient(planning, recalculated):
    summary, original = recalculated.summary, Result.read(planning / "plan")
    off_mm, off_deg = made.errors(np.array(summary["registration"]["matrix"]), TRUE, (8, 12, 0))
    assert off_mm < 0.3
    assert off_deg < 0.3
    assert summary["registration"]["rotation_deg"] == pytest.approx([2, -1.5, 2.5], abs=0.3)
    assert d95(recalculated) == pytest.approx(d95(original), rel=0.02)
    # The entrance dose shows whether the beams were turned too.
    centres = []
    for dose in (original.dose, recalculated.dose):
        points = dose.grid.centres_mm(np.arange(dose.values.size))
        centres.append(np.average(points, axis=0, weights=dose.values.ravel()))
    assert centres[1] == pytest.approx(TRUE[:3] @ [*centres[0], 1], abs=0.3)
    assert WARNED not in " ".join(summary["warnings"])
    assert recalculated.files["RP.dcm"] == original.files["RP.dcm"]


def test_the_other_direction_gives_the_inverse(planning, repeat):
    found = read_case(planning, register=repeat).alignment.matrix
    assert max(made.errors(found, np.linalg.inv(TRUE), (39, -10, 17))) < 0.3


@pytest.mark.parametrize("held_by", ["repeat", "planning", "third", "steps"])
def test_a_registration_object_in_any_direction(planning, repeat, held_by):
    then, now, third = (
        made.frame_of(planning),
        made.frame_of(repeat),
        made.rigid((5, 0, 9), (9, 0, 40)),
    )
    own, *items = {
        "repeat": (now, (now, np.eye(4)), (then, TRUE)),
        "planning": (then, (now, np.linalg.inv(TRUE))),
        "third": ("1.2.3", (now, third), (then, third @ TRUE)),
        "steps": (now, (then, third, TRUE @ np.linalg.inv(third))),
    }[held_by]
    case = read_case(repeat, registration=made.registration(own, "EGG", *items))
    assert case.aligned_from(then).alignment.matrix == pytest.approx(TRUE, abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (np.diag([1.02, 1, 1, 1]) @ TRUE, "scales or shears"),
        (np.diag([-1, 1, 1, 1]) @ TRUE, "mirrors"),
        (TRUE.T, "not stored row by row"),
        ({"SOPClassUID": DeformableSpatialRegistrationStorage}, "is deformable"),
        ({"RegistrationSequence": []}, "holds no transform"),
    ],
)
def test_a_registration_that_is_not_rigid_is_refused(planning, repeat, change, message):
    dataset = forward(planning, repeat, TRUE if isinstance(change, dict) else change)
    dataset.update(change if isinstance(change, dict) else {})
    with pytest.raises(InputError, match=message):
        read_case(repeat, registration=dataset)


def test_a_plan_needs_the_registration_of_its_own_frame(planning, repeat):
    with pytest.raises(InputError, match="--register"):
        dose_on(read_case(repeat), planning)
    other = made.registration(made.frame_of(repeat), "EGG", ("1.2.3", TRUE))
    with pytest.raises(InputError, match="not in the frame of reference that the repeat CT is"):
        dose_on(read_case(repeat, registration=other), planning)


def test_a_transform_the_wrong_way_round_is_a_warning(planning, repeat):
    wrong = forward(planning, repeat, np.linalg.inv(TRUE))
    assert WARNED in " ".join(read_case(repeat, register=planning, registration=wrong).assumptions)


def test_contours_follow_a_deformation(planning, tmp_path):
    def back(points):
        bump = np.exp(-((points - (8, 12, 0)) ** 2).sum(axis=1) / (2 * 25**2))
        return points - np.outer(bump, (-7, 5, 0))

    case = read_case(scanned_again(planning, tmp_path / "bent", back), register=planning)
    source, before = made.read_series(planning), read_case(planning).mask("Target")
    truth = made.warped(before, source, source, back, 0)
    carried, unmoved = (np.minimum(one, truth).sum() for one in (case.mask("Target"), before))
    assert carried / truth.sum() > 0.85 > 0.7 > unmoved / truth.sum()
    assert case.alignment.figures["carried"]["minimum_jacobian"] > 0


def test_the_jacobian_of_a_linear_field():
    matrix = np.random.default_rng(1).normal(0, 0.7, (3, 3))
    points = 2.5 * np.stack(np.indices((4, 5, 6))[::-1], axis=-1)
    found = jacobians(points @ matrix.T, 2.5)
    assert found == pytest.approx(np.full((4, 5, 6), np.linalg.det(np.eye(3) + matrix)), abs=1e-4)


@needs_dciodvfy
def test_carried_structures_are_exported_as_a_programs(repeat, recalculated, tmp_path):
    written = pydicom.dcmread(path := recalculated.write(tmp_path / "out") / "RS.dcm")
    assert written.StructureSetROISequence[0].ROIGenerationAlgorithm == "AUTOMATIC"
    assert written.ApprovalStatus == "UNAPPROVED"
    assert written.StructureSetROISequence[0].ReferencedFrameOfReferenceUID == made.frame_of(repeat)
    assert dciodvfy_errors(path) == []
    assert "Nobody has reviewed them" in " ".join(recalculated.summary["warnings"])


@needs_browser
def test_the_report_shows_the_cts_over_each_other(planning, repeat, recalculated, tmp_path):
    off = forward(planning, repeat, made.rigid((8, 0, 0), (0, 0, 0)) @ TRUE)
    shifted = dose_on(read_case(repeat, register=planning, registration=off), planning)
    coloured = """(image) => {
        const pen = new OffscreenCanvas(100, 100).getContext("2d");
        pen.drawImage(image, 0, 0, 100, 100);
        const { data } = pen.getImageData(0, 0, 100, 100);
        return data.filter((red, n) => n % 4 == 0 && Math.abs(red - data[n + 1]) > 60).length;
    }"""
    counts = []
    with watched_page() as page:
        for n, result in enumerate((recalculated, shifted)):
            page.goto((result.write(tmp_path / str(n)) / "report.html").as_uri())
            counts.append(page.locator("#registration img").first.evaluate(coloured))
    assert counts[0] < 50 < 500 < counts[1]


def test_replanning_takes_the_old_beams_spots_and_dose_along(planning, registered):
    previous = {"beams": True, "spots": True, "dose": "compare"}
    keys = {"beams": None, "grid_mm": 3, "method": {"iterations": 10}, "pursue_goals": False}
    result, original = (
        planned(registered, **keys, previous=previous),
        Result.read(planning / "plan"),
    )
    then, now = (one.summary["protocol"]["beams"][1] for one in (original, result))
    assert now["isocenter_mm"] == pytest.approx(TRUE[:3] @ [*then["isocenter_mm"], 1], abs=0.3)
    assert result.summary["previous"]["rois"]["Target"]["d95_gy"] == pytest.approx(
        d95(original), rel=0.03
    )
    assert d95(result) > 0.98 * d95(original)
    assert result.rt_plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == (
        registered.structure_set_uid
    )


def test_every_way_in(planning, repeat, recalculated, tmp_path):
    forward(planning, repeat).save_as(file := tmp_path / "REG.dcm", enforce_file_format=True)
    plan, keys = planning / "plan/RP.dcm", {"register": planning, "registration": file}
    options = [f"--{key}={value}" for key, value in (keys | {"plan": plan}).items()]
    main(["dose", str(repeat), *options, "--machine=generic", "--grid-mm=3", f"--out={tmp_path}/a"])
    local = Result.read(tmp_path / "a")
    assert d95(local) == pytest.approx(d95(recalculated), rel=0.005)
    with serving("127.0.0.1:0", Settings()) as address, Client(address) as client:
        remote = client.recompute(repeat, plan, machine="generic", grid_mm=3, **keys)
        assert client.cases() == []
    (manifest := tmp_path / "rows.csv").write_text(
        f"case,register,registration,plan\n{repeat},{planning},REG.dcm,{plan}\n"
    )
    protocol = Protocol(**KEYS | {"grid_mm": 3})
    (row,) = batch(manifest, protocol, tmp_path / "batch")
    for summary in (remote.summary, row.summary):
        for key in ("registration", "rois"):
            assert json.dumps(summary[key]) == json.dumps(local.summary[key])
    file.write_bytes(b"no DICOM")
    assert "registration" in batch(manifest, protocol, tmp_path / "batch")[0].error
