"""Damaged headers give the right result or an `InputError`, and never anything else."""

import random
import shutil

import numpy as np
import pydicom
import pytest

from tests.exports import make_multi_frame, write_segmentation
from tests.support import anatomy_of, same
from tpsbridge import InputError, evaluate, inspect, read_case, recompute
from tpsbridge.case.shapes import roi_shapes
from tpsbridge.dicom.read.patients import holds_patient

_VALUES = [b"", b"0", b"-1", b"nan", b"1e308", b"abc", b"1\\2", b"\\", b"\xff\xfe", b"99999999999"]


def _datasets(dataset):
    yield dataset
    for element in dataset:
        for one in element.value[:3] if element.VR == "SQ" else ():
            yield from _datasets(one)


def damage_value(path, chance):
    """Remove one attribute, or give it a value that makes no sense. Returns its keyword."""
    dataset = pydicom.dcmread(path)
    owner, element = chance.choice([(one, e) for one in _datasets(dataset) for e in one])
    marker = b"\1\2\3\4\5\6\7\10\1\2\3\4"
    if (
        element.VR in ("SQ", "OW", "OB")
        or element.keyword == "SpecificCharacterSet"
        or chance.random() < 0.3
    ):
        del owner[element.tag]
    else:
        owner[element.tag] = pydicom.DataElement(element.tag, "OB", marker)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    pydicom.dcmwrite(path, dataset, implicit_vr=True, little_endian=True, force_encoding=True)
    path.write_bytes(path.read_bytes().replace(marker, chance.choice(_VALUES).ljust(len(marker))))
    return element.keyword


def damage_bytes(path, chance):
    data = bytearray(path.read_bytes())
    for _ in range(chance.randint(1, 3)):
        data[chance.randrange(128, min(len(data), 3000))] = chance.randrange(256)
    path.write_bytes(data[: chance.randrange(len(data))] if chance.random() < 0.2 else data)


def trials(path, count):
    """Damages the file in turn, and yields the keyword if one value was hit."""
    clean = path.read_bytes()
    for seed in range(count):
        yield (damage_value if seed % 2 else damage_bytes)(path, random.Random(seed))
        path.write_bytes(clean)


def or_refused(function, *arguments, **keys):
    try:
        return function(*arguments, **keys)
    except InputError:
        return None


def test_a_damaged_slice(case, folder):
    refused = 0
    for keyword in trials(folder / "CT010.dcm", 70):
        found = or_refused(read_case, folder)
        refused += found is None
        # Any rescale may be a true one.
        assert not (found and keyword) or keyword.startswith("Rescale") or same(found, case), (
            keyword
        )
    assert 10 < refused < 110


@pytest.mark.parametrize("kind", ["structure set", "segmentation", "multi-frame"])
def test_other_damaged_objects(case, folder, kind):
    path = folder / "RS.dcm"
    if kind == "segmentation":
        shapes = {roi.name: one for roi, one in roi_shapes(case.rois, case.slices_mm).items()}
        write_segmentation(path, case, shapes)
    elif kind == "multi-frame":
        make_multi_frame(folder)
        path = folder / "CT.dcm"
    read = 0
    for _ in trials(path, 20):
        listing, found = or_refused(inspect, folder), or_refused(read_case, folder)
        assert not (listing and found and listing["problem"])
        if anatomy := found and or_refused(anatomy_of, found):
            assert np.isfinite(anatomy.patient.stopping_power.values).all()
            read += 1
    assert 3 < read < 29


def test_a_damaged_dose(result, phantom, tmp_path):
    path, structures = (
        result.write(tmp_path / "out") / "RD.dcm",
        shutil.copy(phantom / "RS.dcm", tmp_path),
    )
    for keyword in trials(path, 50):
        found = or_refused(evaluate, structures, path)
        if found and keyword and keyword != "DoseGridScaling":
            assert found["rois"] == result.summary["rois"], keyword


def test_a_damaged_plan(case, result, tmp_path):
    path = result.write(tmp_path / "out") / "RP.dcm"
    found = [
        or_refused(recompute, case, path, machine="generic", grid_mm=10) for _ in trials(path, 16)
    ]
    assert None in found
    assert all(np.isfinite(one.summary["dose"]["max_gy"]) for one in found if one)


def test_a_file_that_is_cut_short_still_tells_its_patient(phantom, tmp_path):
    (tmp_path / "cut").write_bytes((phantom / "RS.dcm").read_bytes()[:1501])
    assert holds_patient(tmp_path / "cut", "BOX")
    assert not holds_patient(tmp_path / "cut", "BO")
