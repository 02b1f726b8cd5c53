import copy

import numpy as np
import pytest

from tests.support import anatomy_of, circle, edit, write_phantom
from tpsbridge import InputError, evaluate, read_case
from tpsbridge.dicom.identity import decimal, item


def contour(points, form="CLOSED_PLANAR"):
    data = [decimal(value) for value in np.round(points, 4).ravel()]
    return item(ContourGeometricType=form, NumberOfContourPoints=len(points), ContourData=data)


def organ(folder, contours):
    edit(folder / "RS.dcm", lambda d: setattr(d.ROIContourSequence[2], "ContourSequence", contours))
    anatomy = anatomy_of(read_case(folder))
    return anatomy.find("Organ").shape.volume_cc, " ".join(anatomy.assumptions)


def keyhole(z):
    outer, inner = circle(20, z), circle(10, z)
    return [contour(np.vstack([outer, outer[:1], inner[:1], inner[::-1]]))]


@pytest.mark.parametrize(
    "ring",
    [
        keyhole,
        lambda z: [contour(circle(r, z)) for r in (10, 20)],
        lambda z: [contour(circle(r, z), "CLOSEDPLANAR_XOR") for r in (20, 10)],
        lambda z: [contour(circle(r, z + 1.3), "") for r in (20, 10, 20)],
        lambda z: [*keyhole(z), contour([[0, 0, z]], "POINT"), contour([[0, 0, z], [50, 0, z]])],
    ],
    ids=["keyhole", "nested", "xor", "off the slices, untyped and repeated", "points and lines"],
)
def test_every_way_to_draw_a_ring_gives_its_volume(folder, ring):
    cc, notes = organ(folder, [one for z in (2, 6, 10) for one in ring(z)])
    assert cc == pytest.approx(np.pi * 300 * 12 / 1000, rel=2e-3)
    assert "overlap" not in notes


def test_loops_that_cross_are_pointed_out(folder):
    _, notes = organ(folder, [contour(circle(10, 2, (x, 0))) for x in (0, 12)])
    assert 'Contours overlap in part in "Organ" (z = 2 mm)' in notes


def test_sagittal_contours_give_their_volume(folder):
    cc, notes = organ(folder, [contour(circle(10, x)[:, ::-1]) for x in range(0, 20, 2)])
    assert cc == pytest.approx(np.pi * 100 * 20 / 1000, rel=0.01)
    assert "not axial" in notes


def test_contours_outside_the_image_are_pointed_out(folder):
    _, notes = organ(folder, [contour(circle(20, z, (60, 0))) for z in (42, 46, 50, 54)])
    assert 'past the end of the CT in "Organ"' in notes
    assert 'field of view in "Organ"' in notes


def shuffle(dataset):
    dataset.ROIContourSequence = dataset.ROIContourSequence[-2::-1]
    dataset.RTROIObservationsSequence = dataset.RTROIObservationsSequence[::-1]


def mistype(dataset):
    for one, kind in zip(
        dataset.RTROIObservationsSequence, ("organ", "EXTERNAL", "", "X"), strict=False
    ):
        one.RTROIInterpretedType = kind


@pytest.mark.parametrize("change", [shuffle, mistype, lambda d: d.pop("RTROIObservationsSequence")])
def test_order_and_types_do_not_change_the_anatomy(case, folder, change):
    edit(folder / "RS.dcm", change)
    found, clean = anatomy_of(read_case(folder)), anatomy_of(case)
    assert found.outline.name == "Body"
    for name in case.roi_names:
        assert found.find(name).shape.volume_cc == clean.find(name).shape.volume_cc


def test_repeated_names_are_picked_by_their_place(folder):
    edit(folder / "RS.dcm", lambda d: setattr(d.StructureSetROISequence[2], "ROIName", "Target"))
    anatomy = anatomy_of(read_case(folder))
    with pytest.raises(InputError, match=r'Write "Target \(1\)" or "Target \(2\)"'):
        anatomy.find("Target")
    assert [anatomy.find(f"target ({n})").shape.bounds_mm[0][0] for n in (1, 2)] == [-4, -24]


def test_names_match_loosely_and_a_near_miss_gets_a_suggestion(tmp_path):
    box = ("ORGAN", (30, 30, 0), (40, 40, 8))
    anatomy = anatomy_of(read_case(write_phantom(tmp_path, rois={" Œil  G/é*[1]": box})))
    assert anatomy.find("œIL g/e\u0301*[1]").name == "Œil  G/é*[1]"
    with pytest.raises(InputError, match='Did you mean "Shallow"'):
        anatomy.find("SHALOW")


def test_another_frame_of_reference_needs_the_users_word(case, folder):
    def move(dataset):
        for roi in dataset.StructureSetROISequence:
            roi.ReferencedFrameOfReferenceUID = "1.2.3"

    edit(folder / "RS.dcm", move)
    with pytest.raises(InputError, match=r"frame of reference.*--accept-other-frame"):
        read_case(folder)
    found = read_case(folder, accept_other_frame=True)
    assert found.roi_names == case.roi_names
    assert "with no registration" in " ".join(found.assumptions)


def test_rois_that_share_a_number_are_not_used(folder):
    def repeat(dataset):
        dataset.StructureSetROISequence.append(copy.deepcopy(dataset.StructureSetROISequence[1]))
        dataset.StructureSetROISequence[-1].ROIName = "Twin"

    edit(folder / "RS.dcm", repeat)
    with pytest.raises(InputError, match="shares its number"):
        anatomy_of(read_case(folder)).find("Target")


def test_separate_marks_on_evenly_spaced_slices_stay_one_slice_thick(folder):
    cc, _ = organ(folder, [contour(circle(2, z, (3 * z, 0))) for z in (-6, 2, 10)])
    assert cc == pytest.approx(3 * np.pi * 4 * 4 / 1000, rel=0.01)


def test_a_slice_that_nearly_cancels_is_a_warning(folder):
    loops = [circle(10, z) for z in (2, 6, 10)]
    _, notes = organ(folder, [contour(one) for one in (*loops, circle(9, 6)[::-1])])
    assert 'nearly alike in "Organ" (z = 6 mm)' in notes


@pytest.mark.parametrize("points", [[[0, 0, 2], [9, 9, 2]], [[0, 0, 2], [4, 4, 2], [9, 9, 2]]])
def test_an_roi_with_no_volume_is_named(folder, result, tmp_path, points):
    lines = [contour(points)]
    edit(folder / "RS.dcm", lambda d: setattr(d.ROIContourSequence[2], "ContourSequence", lines))
    said = 'ROI "Organ" has contours, but they enclose no volume, and was left out.'
    assert said in anatomy_of(read_case(folder)).assumptions
    assert said in evaluate(folder, result.write(tmp_path / "out") / "RD.dcm")["warnings"]


def test_small_loops_far_apart_on_tilted_planes_give_their_volume(folder):
    c, s = np.cos(np.radians(1.2)), np.sin(np.radians(1.2))
    loops = [
        circle(2, z, (x, 0)) @ [[c, 0, s], [0, 1, 0], [-s, 0, c]] for z in (2, 6) for x in (-40, 40)
    ]
    assert organ(folder, list(map(contour, loops)))[0] == pytest.approx(np.pi * 0.064, rel=0.03)


def test_with_no_ct_the_heights_of_one_slice_may_differ_too(folder, result, tmp_path):
    def only_pairs(dataset):
        for roi in dataset.ROIContourSequence:
            roi.ContourSequence = [
                contour(circle(5, z + x / 100, (x, 0))) for z in (2, 6, 10) for x in (-10, 10)
            ]

    edit(folder / "RS.dcm", only_pairs)
    found = evaluate(folder / "RS.dcm", result.write(tmp_path / "out") / "RD.dcm")
    assert found["rois"]["Organ"]["volume_cc"] == pytest.approx(np.pi * 0.6, rel=0.01)
