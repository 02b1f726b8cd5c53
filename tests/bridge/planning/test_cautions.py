import numpy as np
import pytest

from tests.support import dose_of, edit, notes, planned, write_phantom
from tpsbridge import InputError, read_case, recompute

FROM_ABOVE = [{"gantry": 90, "couch": 270}]


def contours(dataset, number):
    return dataset.ROIContourSequence[number].ContourSequence


def test_a_clean_case_has_only_the_standing_notes(case):
    assert len(planned(case).summary["assumptions"]) == 4


def test_tissue_beyond_a_cut_end_of_the_outline_is_named(tmp_path):
    case = read_case(
        write_phantom(tmp_path, rois={"Body": ("EXTERNAL", (-56, -72, -40), (56, 72, 20))})
    )
    said = notes(planned(case, beams=FROM_ABOVE))
    assert "enter through the edge of the CT or a cut end of the external contour" in said
    assert "gantry 90°/couch 270° (20 mm) cross about that much" in said


def test_a_slice_skipped_in_the_outline_is_bridged_and_named(case, folder):
    edit(folder / "RS.dcm", lambda dataset: contours(dataset, 0).pop(16))
    result = planned(read_case(folder), beams=FROM_ABOVE)
    assert 'Contours skip slices in "Body" (z = 26 mm)' in notes(result)
    assert dose_of(result) == pytest.approx(dose_of(planned(case, beams=FROM_ABOVE)), abs=0.2)


@pytest.mark.filterwarnings("ignore:The value length")
def test_interpolated_contours_count_and_open_ones_are_named(folder):
    def change(dataset):
        contours(dataset, 1)[2].ContourGeometricType = "INTERPOLATED_PLANAR"
        contours(dataset, 2)[0].ContourGeometricType = "OPEN_PLANAR"

    edit(folder / "RS.dcm", change)
    result = planned(read_case(folder))
    assert result.summary["rois"]["Target"]["volume_cc"] == pytest.approx(18.8, abs=0.1)
    assert 'Open contours were ignored in "Organ"' in notes(result)


def test_a_goal_is_not_met_on_dose_that_was_never_computed(tmp_path):
    case = read_case(
        write_phantom(tmp_path, rois={"Body": ("EXTERNAL", (-8, -72, -40), (56, 72, 40))})
    )
    with pytest.raises(InputError, match="cannot be judged: most of its ROI lies outside"):
        planned(case, goals=["Organ Dmax <= 1 Gy"])


def test_metal_and_a_mask_of_air_are_named(tmp_path):
    write_phantom(tmp_path, rois={"Mask": ("FIXATION", (-20, -80, -20), (20, -72, 20))})

    def insert(dataset):
        pixels = dataset.pixel_array.copy()
        pixels[30, 10] = 4095
        dataset.PixelData = pixels.astype(np.uint16).tobytes()

    edit(tmp_path / "CT012.dcm", insert)
    said = notes(planned(read_case(tmp_path)))
    assert "0.064 cc lie where the CT saturates" in said
    assert 'The CT shows only air in "Mask"' in said


def test_a_plan_far_from_its_prescription_is_named(case):
    result = planned(case, objectives=[{"roi": "Target", "type": "uniform", "dose_gy": 12}])
    assert '"Target" is far from its prescription of 20 Gy' in notes(result)


def test_a_recomputed_dose_far_from_the_plans_own_is_named(case, result, tmp_path):
    path = result.write(tmp_path / "out") / "RP.dcm"
    edit(path, lambda plan: setattr(plan.DoseReferenceSequence[0], "TargetPrescriptionDose", 2))
    said = notes(recompute(case, path, machine="generic", grid_mm=4))
    assert 'states 2 Gy by TargetPrescriptionDose, but "Target" has' in said
    assert "an RBE of 1.1, the default" in said


def test_two_rois_that_differ_in_case_alone_both_work(tmp_path):
    body = (-56, -72, -40), (56, 72, 40)
    rois = {"Body": ("ORGAN", *body), "BODY": ("EXTERNAL", *body)}
    assert planned(read_case(write_phantom(tmp_path, rois=rois))).summary["rois"].keys() >= {
        "Body",
        "BODY (2)",
    }
