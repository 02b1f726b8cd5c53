"""Faults in a CT's rescale values that show with no external contour.

The numbers inside the external contour are judged later, when it is known.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from tpsbridge.dicom.read.frames import Frame
from tpsbridge.dicom.values import number
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.notes import Caution

_SAMPLES_ACROSS = 128
_AIR_HU = -900
_LEAST_JUMP_HU, _CONTRAST_HU = 100, 400
_USUAL_INTERCEPT_HU, _BONE_HU = 1024, 300
_LEAST_BODY_MM2 = 3000  # in a smaller section, as at the top of a head, all may change at once


def about_scale(hu: FloatArray, frames: Sequence[Frame]) -> list[str]:
    """Refuses what is plainly off. `hu` has one slice for each frame, and is not yet clamped."""
    _require_air_and_water(hu[:, ::4, ::4])
    stride = max(min(hu.shape[1:]) // _SAMPLES_ACROSS, 1)
    slices = zip(frames, hu[:, ::stride, ::stride], strict=True)
    pixel_mm2 = float(np.linalg.norm(frames[0].steps_mm, axis=1).prod()) * stride**2
    notes = [_about_jump(*below, *above, pixel_mm2) for below, above in pairwise(slices)]
    return [note for note in notes if note][:1]


def _require_air_and_water(sample: FloatArray) -> None:
    if sample.min() > -200 and np.mean(np.abs(sample - 1024) < 150) > 0.1:
        raise InputError(
            "The CT has no air, and much of it lies near +1000 HU, where water would with a wrong "
            "RescaleIntercept. Check its rescale values."
        )
    # Padding lies far below air too, but only outside the round field of view.
    y, x = (np.linspace(-1, 1, count) for count in sample.shape[1:])
    seen = sample[:, np.hypot(x, y[:, None]) < 0.9]
    below, airy, watery = np.histogram(seen, [-np.inf, -1500, -750, -200, 300])[0][[0, 1, 3]]
    # Padding that the file declares has become air by now.
    empty_edges = (sample[:, [0, -1]] < _AIR_HU).mean() > 0.5
    if below > 0.1 * seen.size and airy > 4 * watery and empty_edges:
        raise InputError(
            "Most of the CT lies near -2000 and -1000 HU, where air and water would with the "
            "RescaleIntercept applied twice. Check its rescale values."
        )


def _about_jump(
    below: Frame, first: FloatArray, above: Frame, second: FloatArray, pixel_mm2: float
) -> str | None:
    """A wrong intercept moves unlike matters by one amount, and the face of a slab does not."""
    # Padding, and air that the scale's end holds, stay where they are.
    telling = (np.maximum(first, second) > _AIR_HU) | (np.abs(second - first) > _LEAST_JUMP_HU)
    before, after = first[telling], second[telling]
    if len(before) * pixel_mm2 < _LEAST_BODY_MM2:
        return None
    jump = float(np.median(after - before))
    if abs(jump) < _LEAST_JUMP_HU:
        return None
    moved = np.abs(after - before - jump) < max(40, abs(jump) / 10)
    stayed = np.abs(after - before) < abs(jump) / 4
    said = f"The CT numbers jump by {jump:+.0f} HU from {below.where} to {above.where}"
    all_alike = moved.mean() > 0.5 and stayed.mean() < 0.1 and _has_contrast(before[moved])
    if all_alike and moved.sum() > 0.4 * first.size:
        raise InputError(
            f"{said}, in light and dense matter alike. Some slices have a wrong RescaleIntercept. "
            "Export the series again."
        )
    if _differ_by_an_intercept(*((before, after) if jump > 0 else (after, before))):
        return Caution(f"{said}, as with a wrong RescaleIntercept. Check these slices.")
    (slope, intercept), (next_slope, next_intercept) = _rescale(below), _rescale(above)
    on_first_scale = (after - next_intercept) / next_slope * slope + intercept
    if abs(np.median(on_first_scale - before)) < abs(jump) / 4:
        return Caution(f"{said}, only because their rescale values differ. Check these.")
    return None


def _differ_by_an_intercept(low: FloatArray, high: FloatArray) -> bool:
    """In the body alone, and though the scale may end at air, so that only bone shows the step."""
    fits = np.abs(low - (high - _USUAL_INTERCEPT_HU)) < 150
    fits_or_ends = fits | ((low < _AIR_HU) & (high < 0))
    bone = high > _BONE_HU
    if fits_or_ends.mean() < 0.7 or bone.mean() < 0.005:
        return False
    return bool(fits[bone].mean() > 0.4) and _has_contrast(high[fits_or_ends])


def _has_contrast(hu: FloatArray) -> bool:
    return bool(np.ptp(np.percentile(hu, [0.5, 99.5])) > _CONTRAST_HU)


def _rescale(frame: Frame) -> tuple[float, float]:
    part = frame.part("PixelValueTransformationSequence")
    return number(part, "RescaleSlope", frame.where), number(part, "RescaleIntercept", frame.where)
