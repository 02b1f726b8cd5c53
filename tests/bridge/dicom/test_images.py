import shutil
import subprocess
import zipfile

import numpy as np
import pydicom
import pytest
from pydicom import uid

from tests.exports import LOSSLESS, make_multi_frame, save_in
from tests.support import anatomy_of, box_loops, edit, edit_slices, forget_images, planned, same
from tpsbridge import InputError, inspect, read_case
from tpsbridge.dicom.identity import decimal, item
from tpsbridge.sample.files import Drawing, write_case
from tpsengine.geometry.grid import Grid, Volume


def make_signed(dataset):
    dataset.PixelData = (dataset.pixel_array.astype("<i2") - 1024).tobytes()
    dataset.PixelRepresentation, dataset.RescaleIntercept = 1, 0


@pytest.mark.parametrize("syntax", LOSSLESS, ids=lambda syntax: syntax.keyword)
@pytest.mark.parametrize("signed", [False, True])
def test_every_lossless_encoding_gives_the_same_ct(case, folder, syntax, signed):
    if signed:
        edit_slices(folder, make_signed)
    for path in folder.glob("CT*"):
        save_in(pydicom.dcmread(path), path, syntax)
    assert same(read_case(folder), case)


@pytest.mark.skipif(not shutil.which("dcmcjpeg"), reason="needs dcmtk")
@pytest.mark.parametrize(
    "command", ["dcmcjpeg +e1", "dcmcjpeg +el +sv 6", "dcmcjpls", "dcmcrle", "dcmconv +tb -F"]
)
def test_another_programs_encodings_give_the_same_ct(case, folder, command):
    edit_slices(folder, make_signed)
    for path in folder.glob("CT*"):
        subprocess.run([*command.split(), path, path], check=True)
    assert same(read_case(folder), case)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.JPEGLSLossless])
def test_multi_frame_ct_with_a_rescale_for_each_frame(case, folder, syntax):
    def rescale(dataset):
        n = dataset.InstanceNumber
        dataset.PixelData = (2 * (dataset.pixel_array + n)).astype("<u2").tobytes()
        dataset.RescaleSlope, dataset.RescaleIntercept = 0.5, -1024 - n

    edit_slices(folder, rescale)
    assert same(read_case(folder), case)
    make_multi_frame(folder, syntax)
    assert same(read_case(folder), case)


@pytest.mark.parametrize("start", [128, 132, "dataset"])
def test_files_need_no_preamble(case, folder, start):
    for path in list(folder.iterdir()):
        data = path.read_bytes()
        cut = 144 + int.from_bytes(data[140:144], "little") if start == "dataset" else start
        path.with_suffix("").write_bytes(data[cut:])
        path.unlink()
    assert same(read_case(folder), case)


def test_zips_inside_a_folder_or_a_zip_are_opened(case, phantom, tmp_path):
    (outer := tmp_path / "outer").mkdir()
    with zipfile.ZipFile(outer / "ct.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in phantom.glob("CT*"):
            archive.write(path, path.name)
    shutil.copy(phantom / "RS.dcm", outer)
    (outer / "broken.zip").write_bytes((outer / "ct.zip").read_bytes()[:900])
    assert same(read_case(outer), case)
    assert same(read_case(shutil.make_archive(tmp_path / "all", "zip", outer)), case)
    (outer / "ct.zip").unlink()
    with pytest.raises(InputError, match=r"no CT images.*broken.zip"):
        read_case(outer)


def copy_slice(folder, name, **changes):
    dataset = pydicom.dcmread(folder / "CT010.dcm")
    dataset.update(item(**{"SOPInstanceUID": f"1.2.{len(name)}"} | changes))
    dataset.save_as(folder / name)


def test_repeats_scouts_and_screenshots_in_the_series_are_passed_over(case, folder):
    copy_slice(folder, "a")
    copy_slice(folder, "bb", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"], RescaleSlope=3)
    copy_slice(folder, "ccc", SOPClassUID=uid.SecondaryCaptureImageStorage, RescaleSlope=3)
    copy_slice(folder, "dddd", ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    found = read_case(folder)
    assert same(found, case)
    assert "1 repeated CT slice" in " ".join(found.assumptions)


def test_of_two_different_slices_in_one_place_only_a_reference_can_choose(case, folder):
    copy_slice(folder, "A", RescaleIntercept=-900)
    assert same(read_case(folder), case)
    edit(folder / "RS.dcm", forget_images)
    with pytest.raises(InputError, match="two different slices at z = -10 mm"):
        read_case(folder)


def test_two_series_are_told_apart_by_references_or_by_the_user(case, folder):
    for path in list(folder.glob("CT*")):
        other = pydicom.dcmread(path)
        other.SeriesInstanceUID, other.SeriesDescription, other.SeriesNumber = "1.9", "Contrast", 7
        other.SOPInstanceUID, other.RescaleIntercept = f"1.9.{other.InstanceNumber}", -1000
        other.save_as(folder / f"other-{path.name}")
    assert same(read_case(folder), case)
    edit(folder / "RS.dcm", forget_images)
    with pytest.raises(InputError, match=r'"Contrast" \(number 7, 24 files.*--ct-series'):
        read_case(folder)
    for name in ("contrast", "7", "1.9"):
        assert np.array_equal(read_case(folder, ct_series=name).ct.values, case.ct.values + 24)


@pytest.mark.parametrize(("stored", "limit"), [(63536, None), (1024, None), (60000, 65535)])
def test_padding_is_air_but_tissue_of_the_same_value_is_not(case, folder, stored, limit):
    def pad(dataset):
        pixels = dataset.pixel_array.copy()
        pixels[0, :3] = pixels[-1, -2:] = limit or stored
        dataset.PixelData = pixels.tobytes()
        dataset.add_new("PixelPaddingValue", "US", stored)
        if limit:
            dataset.add_new("PixelPaddingRangeLimit", "US", limit)

    edit_slices(folder, pad)
    assert same(read_case(folder), case)


def test_oblong_pixels_and_a_wrong_thickness(tmp_path):
    grid = Grid((-10.0, -20.0, 0.0), (1.0, 2.5, 2.0), (5, 8, 11))
    hu = np.arange(grid.size, dtype=float).reshape(grid.shape) - 1000
    roi = Drawing("A", "", box_loops((-8, -18, 1), (-2, -8, 7), grid.axis_mm(2)))
    write_case(tmp_path, "P", Volume(grid, hu), [roi], "HFDL")
    edit_slices(tmp_path, lambda dataset: setattr(dataset, "SliceThickness", 5))
    found = read_case(tmp_path).ct
    assert found.grid == grid
    assert np.array_equal(found.values, hu)
    (tmp_path / "CT003.dcm").unlink()
    with pytest.raises(InputError, match="slice is missing"):
        read_case(tmp_path)


def ramp(x, y, z):
    return 2 * x - 3 * y + 5 * z


def restack(folder, heights, tilt_deg=0):
    """The slices on other planes, holding `ramp`, with a box that is drawn on them."""
    down = np.array([0, np.cos(np.radians(tilt_deg)), -np.sin(np.radians(tilt_deg))])

    def move(dataset):
        corner = np.array([-62, 0, heights[dataset.InstanceNumber - 1]]) - 78 * down
        j, i = np.indices((dataset.Rows, dataset.Columns))
        points = corner + 4 * j[..., None] * down + 4 * i[..., None] * [1, 0, 0]
        dataset.PixelData = np.rint(ramp(*points.transpose(2, 0, 1)) + 1024).astype("<u2").tobytes()
        dataset.ImagePositionPatient = list(map(decimal, corner))
        dataset.ImageOrientationPatient = list(map(decimal, [1, 0, 0, *down]))

    def redraw(dataset):
        for roi in dataset.ROIContourSequence:
            for contour in roi.get("ContourSequence", []):
                x, y, z = np.reshape(contour.ContourData, (-1, 3)).T
                moved = np.column_stack([x, 0 * y, heights[np.rint((z + 46) / 4).astype(int)]])
                contour.ContourData = list(map(decimal, (moved + np.outer(y, down)).ravel()))

    edit_slices(folder, move)
    edit(folder / "RS.dcm", redraw)


@pytest.mark.parametrize(
    ("gaps", "tilt", "note", "height_mm"),
    [
        ([4] * 23, 15, "tilted by 15°", 24),
        ([5] * 11 + [2.5] * 12, 0, "unevenly spaced, from 2.5 to 5 mm", 2.5 + 5 + 10 + 1.25),
        ([2] * 11 + [3.5] + [5] * 11, -8, "tilted by 8° and unevenly", None),
    ],
)
def test_a_tilted_or_uneven_series_is_resampled(folder, gaps, tilt, note, height_mm):
    restack(folder, np.cumsum([-40, *gaps]), tilt)
    found = read_case(folder)
    assert note in " ".join(found.assumptions)
    box, where = found.ct.grid.crop(np.array([-40, -40, -20]), np.array([40, 40, 20]))
    z, y, x = np.meshgrid(*(box.axis_mm(a) for a in (2, 1, 0)), indexing="ij")
    assert np.abs(found.ct.values[where] - ramp(x, y, z)).max() < 0.6
    if height_mm:
        cc = 28 * 28 * height_mm * np.cos(np.radians(tilt)) / 1000
        assert anatomy_of(found).find("Target").shape.volume_cc == pytest.approx(cc, rel=0.01)


@pytest.mark.parametrize("lost", [[2], [10, 12], [8, 9, 11], [23], [5, 7, 9, 11, 13]])
def test_lost_slices_are_never_taken_for_uneven_spacing(folder, lost):
    if len(lost) < 5:  # so many look like a coarser stretch, and only the references tell
        edit(folder / "RS.dcm", forget_images)
    for number in lost:
        (folder / f"CT{number:03}.dcm").unlink()
    with pytest.raises(InputError, match="slice is missing"):
        read_case(folder)


@pytest.mark.parametrize("kept", [150 + 60, 600, -1])
def test_a_last_slice_that_is_cut_short_is_an_error(folder, kept):
    edit(folder / "RS.dcm", forget_images)
    (folder / "CT024.dcm").write_bytes((folder / "CT024.dcm").read_bytes()[:kept])
    with pytest.raises(InputError, match="CT024"):
        read_case(folder)


@pytest.mark.parametrize(
    ("declared", "stored", "name"),
    [
        ("ISO_IR 100", "latin-1", "Rückenmark"),
        ("ISO_IR 144", "iso8859_5", "Печень"),
        ("GB18030", "gb18030", "脊髓"),
        ("", "utf-8", "Moelle épinière"),
        ("ISO_IR 192", "latin-1", "Rückenmark"),
    ],
)
def test_names_in_other_character_sets_reach_the_plan(folder, declared, stored, name):
    def rename(dataset):
        dataset.SpecificCharacterSet, dataset.PatientName = declared, "#" * 24
        for roi in dataset.get("StructureSetROISequence", [])[1:2]:
            roi.ROIName = "#" * 24

    for path in folder.iterdir():
        edit(path, rename)
        path.write_bytes(path.read_bytes().replace(b"#" * 24, name.encode(stored).ljust(24)))
    found = read_case(folder)
    assert name in found.roi_names
    assert str(found.identity.PatientName) == name


def test_invalid_dates_stay_out_of_the_plan(folder):
    for path in folder.glob("CT*"):
        edit(path, lambda d: d.update(item(PatientBirthDate="19990230", StudyDate="2001.02.03")))
    result = planned(read_case(folder))
    assert (result.rt_plan.PatientBirthDate, result.rt_plan.StudyDate) == ("", "20010203")
    assert "1999" not in str(result.summary["assumptions"]) + str(inspect(folder)["problem"])
