import numpy as np
import pytest

from tests.support import edit
from tpsbridge import InputError, evaluate


@pytest.fixture
def dose(result, tmp_path):
    return result.write(tmp_path / "out") / "RD.dcm"


def store(dataset, pixels, corner, cosines, offsets):
    dataset.NumberOfFrames, dataset.Rows, dataset.Columns = pixels.shape
    dataset.PixelData = np.ascontiguousarray(pixels).tobytes()
    dataset.ImagePositionPatient, dataset.ImageOrientationPatient = list(corner), cosines
    dataset.GridFrameOffsetVector = list(offsets)


def absolute_offsets(d, pixels, low, high, offsets):
    store(d, pixels, low, [1, 0, 0, 0, 1, 0], low[2] + offsets)


def falling_offsets(d, pixels, low, high, offsets):
    store(d, pixels[::-1], [*low[:2], high[2]], [1, 0, 0, 0, 1, 0], -offsets)


def feet_first(d, pixels, low, high, offsets):
    store(d, pixels[::-1, :, ::-1], [high[0], low[1], high[2]], [-1, 0, 0, 0, 1, 0], offsets)


def decubitus(d, pixels, low, high, offsets):
    store(d, pixels.transpose(0, 2, 1)[:, ::-1], [high[0], *low[1:]], [0, 1, 0, -1, 0, 0], offsets)


def in_32_bits(d, pixels, low, high, offsets):
    d.BitsAllocated, d.BitsStored, d.HighBit = 32, 32, 31
    d.PixelData = pixels.astype("<u4").tobytes()


def test_our_own_dose_gives_its_summary(phantom, protocol, result, dose):
    found = evaluate(phantom / "RS.dcm", dose, protocol=protocol)
    assert (found["rois"], found["goals"]) == (result.summary["rois"], result.summary["goals"])


@pytest.mark.parametrize(
    "form", [absolute_offsets, falling_offsets, feet_first, decubitus, in_32_bits]
)
def test_the_way_a_dose_is_stored_does_not_matter(phantom, result, dose, form):
    def change(dataset):
        pixels, low = dataset.pixel_array, np.array(dataset.ImagePositionPatient)
        form(
            dataset,
            pixels,
            low,
            low + 4 * (np.array(pixels.shape[::-1]) - 1),
            4.0 * np.arange(len(pixels)),
        )

    edit(dose, change)
    assert evaluate(phantom, dose)["rois"] == result.summary["rois"]


def test_the_part_outside_the_grid_is_named(phantom, dose):
    edit(dose, lambda dataset: setattr(dataset, "ImagePositionPatient", [-16, -74, -42]))
    assert '50 % of "Organ" lies outside the dose grid' in " ".join(
        evaluate(phantom, dose)["assumptions"]
    )


@pytest.mark.parametrize(
    ("keyword", "value", "message"),
    [
        ("FrameOfReferenceUID", "1.2.3", "does not share a frame"),
        ("DoseUnits", "RELATIVE", "no dose in Gy"),
        ("ImageOrientationPatient", [0.8, 0.6, 0, 0.6, 0.8, 0], "not two square axes"),
    ],
)
def test_a_dose_that_cannot_be_judged_is_refused(phantom, dose, keyword, value, message):
    edit(dose, lambda dataset: setattr(dataset, keyword, value))
    with pytest.raises(InputError, match=message):
        evaluate(phantom, dose)
