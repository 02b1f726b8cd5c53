import csv
import json

import numpy as np
import pytest

from tests.exports import write_dose
from tests.support import centred_grid, edit, needs_shared
from tpsbridge import InputError, compare, evaluate
from tpsbridge.cli.main import main
from tpsbridge.dicom.identity import decimal, item
from tpsbridge.dicom.read.dose import read_dose
from tpsbridge.text.sources import read_source
from tpsengine.geometry.grid import Volume


def ramp(points):
    return 50 + points @ [0.1, -0.2, 0.3]


def ramp_dose(path, case, cosines, offsets, bits=16, absolute=False, scale=1.0):
    """`ramp` on 41 x 31 pixels of 3 x 4 mm, centred on the origin."""
    across, down = np.reshape(cosines, (2, 3))
    onward = np.cross(across, down)
    corner = -60 * across - 60 * down + offsets[0] * onward
    k, j, i = (
        a[..., None] for a in np.meshgrid(offsets - offsets[0], range(31), range(41), indexing="ij")
    )
    values = scale * ramp(corner + k * onward + 4 * j * down + 3 * i * across)
    stated = item(
        ImagePositionPatient=list(map(decimal, corner)),
        ImageOrientationPatient=list(map(decimal, cosines)),
        GridFrameOffsetVector=list(map(decimal, offsets - (0 if absolute else offsets[0]))),
        PixelSpacing=[4, 3],
        NumberOfFrames=len(offsets),
        Rows=31,
        Columns=41,
        BitsAllocated=bits,
        BitsStored=bits,
        HighBit=bits - 1,
        DoseGridScaling=decimal(2.0 ** (7 - bits)),
        PixelData=np.rint(values * 2.0 ** (bits - 7)).astype(f"<u{bits // 8}").tobytes(),
    )
    grid = centred_grid((4, 4, 4), 4)
    return write_dose(path, case, Volume(grid, np.ones(grid.shape)), lambda d: d.update(stated))


AXIAL, EVEN = [1, 0, 0, 0, 1, 0], np.arange(-50.0, 51, 5)


@pytest.mark.parametrize(
    ("cosines", "offsets", "keys"),
    [
        (AXIAL, EVEN, {"bits": 32}),
        (AXIAL, EVEN, {"absolute": True}),
        (AXIAL, EVEN[::-1], {}),
        ([-1, 0, 0, 0, 1, 0], EVEN, {}),
        ([0, -1, 0, 1, 0, 0], EVEN, {}),
        ([0, 1, 0, 0, 0, -1], EVEN, {}),
        (AXIAL, np.array([-50, -40, -12, -9, -2, 1, 3, 20, 50.0]), {}),
        ([0.8, 0.6, 0, -0.48, 0.64, 0.6], EVEN, {}),
    ],
    ids=[
        "32 bit",
        "absolute",
        "falling",
        "feet first",
        "decubitus",
        "sagittal",
        "uneven",
        "oblique",
    ],
)
def test_every_layout_gives_the_closed_form(case, phantom, tmp_path, cosines, offsets, keys):
    path = ramp_dose(tmp_path / "RD.dcm", case, cosines, offsets, **keys)
    found = evaluate(phantom / "RS.dcm", path, metrics=["V50.2Gy[cc]", "D9.408cc"])
    target, wanted = (
        found["rois"]["Target"],
        ramp(np.array([[-4, 24, -8], [10, 10, 4], [24, -4, 16]])),
    )
    assert [target[key] for key in ("min_gy", "mean_gy", "max_gy")] == pytest.approx(
        wanted, abs=0.01
    )
    assert target["outside_cc"] == 0
    assert found["metrics"]["Target"] == pytest.approx(
        {"V50.2Gy[cc]": 9.408, "D9.408cc": 50.2}, abs=0.02
    )
    if (
        cosines == AXIAL and offsets is EVEN
    ):  # the grid ends 62 mm from the middle, and the body 72 mm
        assert found["rois"]["Body"]["outside_cc"] == pytest.approx(112 * 20 * 80 / 1000, rel=0.001)
    assert 'of "Body" lies outside the dose grid' in " ".join(found["assumptions"])


def test_compare_gives_gamma_and_differences(case, phantom, tmp_path, capsys):
    first = ramp_dose(tmp_path / "a.dcm", case, AXIAL, EVEN)
    second = ramp_dose(tmp_path / "b.dcm", case, [-1, 0, 0, 0, 1, 0], EVEN, scale=1.02)
    assert main(["compare", str(first), str(second), "--structures", str(phantom), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["gamma"]["passed_percent"] == 100
    assert found["difference_gy"]["mean"] == pytest.approx(1, abs=0.005)
    assert found["rois"]["Target"]["difference"]["mean_gy"] == pytest.approx(0.02 * 50.2, abs=0.005)
    assert compare(first, second, percent=1, mm=0.5, local=True)["gamma"]["passed_percent"] == 0
    assert main(["compare", str(first), str(second), "--structures", str(phantom)]) == 0
    assert "100.00 % of 26,691 voxels pass" in capsys.readouterr().out


def test_doses_in_two_frames_are_compared_only_on_request(case, tmp_path):
    volume = Volume(grid := centred_grid((8, 8, 8), 4), np.ones(grid.shape))
    first = write_dose(tmp_path / "a.dcm", case, volume)
    second = write_dose(
        tmp_path / "b.dcm", case, volume, lambda d: setattr(d, "FrameOfReferenceUID", "1.2")
    )
    with pytest.raises(InputError, match="different frames of reference"):
        compare(first, second)
    assert compare(first, second, accept_other_frame=True)["gamma"]["mean"] == 0


@needs_shared
def test_the_analytical_figures_of_nelms_et_al(public_case):
    folder = public_case("nelms")
    with (folder / "analytical.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert len(rows) == 36
    for row in rows:
        found = evaluate(folder / row["structure_file"], folder / row["dose_file"])["rois"][
            row["roi"]
        ]
        for key in ("volume_cc", "mean_gy", "d95_gy", "d5_gy", "d1_gy"):
            assert found[key] == pytest.approx(float(row[key]), rel=0.02), (row["roi"], key)


@needs_shared
def test_odd_public_doses_are_read(public_case):
    oblong = read_dose(
        read_source(public_case("odd-doses") / "rtdose_non_square_pixels.dcm", "dose")
    )
    assert oblong.volume.grid.spacing_mm == pytest.approx((1.00789, 1.03125, 1.01974), abs=1e-5)
    assert oblong.volume.grid.axis_mm(2)[-1] == pytest.approx(18.5)
    feet_first = read_dose(
        read_source(public_case("odd-doses") / "RD.TBB_feet_in_supine.dcm", "dose")
    )
    assert [feet_first.volume.grid.axis_mm(a)[-1] for a in (0, 2)] == pytest.approx(
        [99.90417554, 100]
    )


@pytest.mark.parametrize(("off_mm", "refused"), [(0.06, False), (-0.4, False), (3, True)])
def test_offsets_near_the_corners_z_are_absolute_and_others_ambiguous(
    case, phantom, tmp_path, off_mm, refused
):
    path = ramp_dose(tmp_path / "RD.dcm", case, AXIAL, EVEN, absolute=True)
    edit(path, lambda d: setattr(d, "GridFrameOffsetVector", list(map(decimal, EVEN + off_mm))))
    if refused:
        with pytest.raises(InputError, match="neither 0 nor the z of its first frame"):
            evaluate(phantom, path)
    else:
        assert evaluate(phantom, path)["rois"]["Target"]["mean_gy"] == pytest.approx(50.2, abs=0.01)


def test_one_dose_given_twice_and_one_in_water_are_warned_of(case, result):
    dose = result.rt_dose
    del dose.ReferencedRTPlanSequence
    dose.TissueHeterogeneityCorrection = ["WATER", "ROI_OVERRIDE"]
    said = " ".join(evaluate(case, [dose, dose])["warnings"])
    assert "have one UID" in said
    assert "the patient as water" in said


def test_repeated_doses_are_summed_across_their_grids(case, phantom, tmp_path, capsys):
    first = ramp_dose(tmp_path / "A.dcm", case, AXIAL, EVEN)
    second = ramp_dose(tmp_path / "B.dcm", case, [0, 1, 0, 0, 0, -1], EVEN, scale=0.5)
    main(["evaluate", str(phantom), "--dose", str(first), "--dose", str(second), "--json"])
    found = json.loads(capsys.readouterr().out)
    assert found["rois"]["Target"]["mean_gy"] == pytest.approx(1.5 * 50.2, abs=0.01)
    assert "hold the same beam, which counts twice" in " ".join(found["warnings"])
    assert "where its grid ends" in " ".join(found["warnings"])


def test_a_beam_that_the_sum_lacks_is_a_warning(result, folder):
    (folder / "RP.dcm").write_bytes(result.files["RP.dcm"])
    for number in (1, 2):
        dose = result.rt_dose
        dose.DoseSummationType, dose.SOPInstanceUID = "BEAM", f"1.2.{number}"
        beams = [item(ReferencedBeamNumber=number)]
        dose.ReferencedRTPlanSequence[0].ReferencedFractionGroupSequence = [
            item(ReferencedBeamSequence=beams)
        ]
        dose.save_as(folder / f"RD{number}.dcm")
    assert evaluate(folder, folder / "RD1.dcm")["warnings"] == [
        "The dose lacks beam(s) 2 of its plan."
    ]
    assert evaluate(folder, [folder / "RD1.dcm", folder / "RD2.dcm"])["warnings"] == []


def test_a_dose_with_two_scales_is_refused(case, phantom, tmp_path):
    path = ramp_dose(tmp_path / "RD.dcm", case, AXIAL, EVEN)
    edit(path, lambda dataset: setattr(dataset, "RescaleSlope", 2))
    with pytest.raises(InputError, match="RescaleSlope or RescaleIntercept beside"):
        evaluate(phantom, path)
