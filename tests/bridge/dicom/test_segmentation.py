import shutil

import numpy as np
import pydicom
import pytest

from tests.exports import write_segmentation
from tests.support import ROOT, anatomy_of, dciodvfy_errors, needs_dciodvfy, needs_shared
from tpsbridge import InputError, Protocol, evaluate, inspect, plan, read_case, recompute
from tpsbridge.case.shapes import roi_shapes
from tpsbridge.dicom.files import case_files
from tpsbridge.dicom.read.contents import scan
from tpsbridge.dicom.read.pairing import only_set, read_sets


def shapes_of(case):
    return {roi.name: shape for roi, shape in roi_shapes(case.rois, case.slices_mm).items()}


@pytest.mark.parametrize("kind", ["BINARY", "PROBABILITY", "OCCUPANCY", "LABELMAP"])
def test_each_kind_gives_the_volumes(case, folder, kind):
    drawn = shapes_of(case)
    write_segmentation(folder / "SEG.dcm", case, drawn, kind)
    with pytest.raises(InputError, match="Several structure sets fit"):
        read_case(folder)
    found = shapes_of(read_case(folder, structure_set="seg"))
    for name in ("Target", "Organ"):
        rel = 0.03 if kind == "OCCUPANCY" else 1e-5  # whose contours cut the corners
        assert found[name].volume_cc == pytest.approx(drawn[name].volume_cc, rel=rel)
        assert np.allclose(found[name].bounds_mm, drawn[name].bounds_mm)
    holes = sum(drawn[name].volume_cc for name in drawn if name != "Body") * (kind == "LABELMAP")
    assert found["Body"].volume_cc == pytest.approx(drawn["Body"].volume_cc - holes, rel=0.001)


def test_a_file_for_each_segment_makes_one_set(case, folder):
    (folder / "RS.dcm").unlink()
    for name, shape in shapes_of(case).items():
        write_segmentation(folder / f"{name}.dcm", case, {name: shape})
    assert anatomy_of(read_case(folder)).outline.name == "Body"
    assert read_case(folder).roi_names == case.roi_names


@needs_dciodvfy
def test_the_sample_patient_plans_alike_from_a_segmentation(tmp_path):
    folder = shutil.copytree(ROOT / "sample_dicom" / "patient", tmp_path / "case")
    drawn, protocol = read_case(folder), Protocol.read(ROOT / "sample_dicom" / "minimal.yaml")
    protocol = protocol.model_copy(update={"grid_mm": 4})
    (folder / "RS.dcm").unlink()
    write_segmentation(folder / "SEG.dcm", drawn, shapes_of(drawn))
    result = plan(read_case(folder), protocol)
    d95 = result.summary["rois"]["PTV"]["d95_gy"]
    assert d95 == pytest.approx(plan(drawn, protocol).summary["rois"]["PTV"]["d95_gy"], rel=0.01)

    out = result.write(tmp_path / "out")
    written = pydicom.dcmread(out / "RS.dcm")
    referred = result.rt_plan.ReferencedStructureSetSequence[0]
    assert referred.ReferencedSOPInstanceUID == written.SOPInstanceUID
    assert dciodvfy_errors(out / "RS.dcm") == []
    for structures in (out / "RS.dcm", folder / "SEG.dcm"):
        assert evaluate(structures, out / "RD.dcm")["rois"]["PTV"]["d95_gy"] == pytest.approx(d95)
    again = recompute(read_case(folder), out / "RP.dcm", machine="generic", grid_mm=4)
    assert "another structure set" not in str(again.summary["assumptions"])


@needs_shared
def test_public_segmentations_keep_every_pixel(public_case):
    paths = [p for p in public_case("seg").glob("*/*.dcm") if pydicom.dcmread(p).Modality == "SEG"]
    assert len(paths) == 9
    for path in paths:
        dataset = pydicom.dcmread(path)
        with case_files(path) as listing:
            rois = only_set(read_sets(scan(listing), None)).rois
        full = dataset.get("MaximumFractionalValue") or 1
        pixels = np.count_nonzero((dataset.pixel_array >= full / 2) & (dataset.pixel_array != 5))
        spacing = dataset.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].PixelSpacing
        area = sum(s.area_mm2 for shape in roi_shapes(rois, 1.0).values() for s in shape.slabs)
        assert area == pytest.approx(pixels * np.prod(spacing), rel=0.005), path.name
    assert "Liver" in read_case(public_case("seg") / "dcmqi").roi_names
    assert "Several structure sets" in inspect(public_case("seg") / "highdicom")["problem"]
