"""Cases that look incomplete, and are not."""

import pydicom
import pytest

from tests.support import edit, planned, same
from tpsbridge import InputError, inspect, read_case, recompute
from tpsbridge.dicom.identity import item


def listed_series(structures):
    study = structures.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0]
    return study.RTReferencedSeriesSequence


def test_the_images_of_another_series_are_not_missed(case, folder):
    images = [item(ReferencedSOPInstanceUID=f"1.2.{n}") for n in range(30)]
    other = item(SeriesInstanceUID="1.2", ContourImageSequence=images)
    edit(folder / "RS.dcm", lambda dataset: listed_series(dataset).append(other))
    assert read_case(folder).assumptions == case.assumptions
    (folder / "CT003.dcm").unlink()
    with pytest.raises(InputError, match="slice is missing"):
        read_case(folder)


def remove_slice(folder, *, contours):
    gone = pydicom.dcmread(folder / "CT012.dcm")
    (folder / "CT012.dcm").unlink()

    def forget(dataset):
        (series,) = listed_series(dataset)
        series.ContourImageSequence = [
            one
            for one in series.ContourImageSequence
            if one.ReferencedSOPInstanceUID != gone.SOPInstanceUID
        ]
        for roi in dataset.ROIContourSequence if contours else ():
            z = gone.ImagePositionPatient[2]
            roi.ContourSequence = [
                c for c in roi.get("ContourSequence", []) if c.ContourData[2] != z
            ]

    edit(folder / "RS.dcm", forget)


def test_a_gap_that_the_structures_share_is_interpolated(case, folder):
    remove_slice(folder, contours=True)
    assert same(read_case(folder), case)
    found = inspect(folder)
    assert found["problem"] is found["ct_series"][0]["problem"] is None
    assert "1 gap(s) that its structure set shares" in found["warnings"][0]


def test_a_gap_in_which_an_roi_is_drawn_is_a_missing_slice(folder):
    remove_slice(folder, contours=False)
    with pytest.raises(InputError, match=r'missing at z = .*"Body" is drawn there'):
        read_case(folder)


def test_a_ct_with_no_structures_serves_a_plan_file_but_cannot_be_planned(folder, result, tmp_path):
    (folder / "RS.dcm").unlink()
    case, plan = read_case(folder), result.write(tmp_path / "out") / "RP.dcm"
    summary = recompute(case, plan, machine="generic", grid_mm=4).summary
    assert summary["dose"]["max_gy"] == pytest.approx(result.summary["dose"]["max_gy"], rel=0.01)
    assert "no structure set" in summary["warnings"][0]
    with pytest.raises(InputError, match="no RT Structure Set"):
        planned(case)


def test_resampling_is_named_with_no_structures_too(folder):
    (folder / "RS.dcm").unlink()
    edit(
        folder / "CT012.dcm",
        lambda d: d.ImagePositionPatient.__setitem__(2, d.ImagePositionPatient[2] + 1),
    )
    found = inspect(folder)
    assert "no RT Structure Set" in found["problem"]
    assert found["ct_series"][0]["resampled"]
    assert "was resampled" in found["assumptions"][0]


def test_the_contours_alone_may_show_that_they_share_a_gap(folder):
    remove_slice(folder, contours=True)
    edit(folder / "RS.dcm", lambda d: delattr(listed_series(d)[0], "ContourImageSequence"))
    assert "that its structure set shares" in inspect(folder)["warnings"][0]


def test_a_ct_listed_without_images_lacks_none_of_another_series(case, folder):
    def change(dataset):
        del listed_series(dataset)[0].ContourImageSequence
        images = [item(ReferencedSOPInstanceUID=f"1.2.{n}") for n in range(200)]
        listed_series(dataset).append(item(SeriesInstanceUID="1.2", ContourImageSequence=images))

    edit(folder / "RS.dcm", change)
    assert read_case(folder).assumptions == case.assumptions


def test_the_contours_tell_two_listed_series_apart(case, folder):
    images = []
    for n, path in enumerate(sorted(folder.glob("CT*"))[:5]):
        dataset = pydicom.dcmread(path)
        dataset.SeriesInstanceUID, dataset.SOPInstanceUID = "1.2", f"1.2.{n}"
        dataset.save_as(folder / f"other{n}.dcm")
        images.append(item(ReferencedSOPInstanceUID=dataset.SOPInstanceUID))
    other = item(SeriesInstanceUID="1.2", ContourImageSequence=images)
    edit(folder / "RS.dcm", lambda dataset: listed_series(dataset).append(other))
    assert same(read_case(folder), case)
