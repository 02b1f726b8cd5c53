"""Repeat CTs with a known answer: `python registration.py [rigid] [deformable]`."""

import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import repeat_cts as made
from harness import (
    CALIBRATION,
    IBA,
    SCRATCH,
    TPSBRIDGE,
    case,
    plan,
    protocol,
    referee,
    run,
    summary,
)
from scipy import ndimage

import tpsbridge

_MOVES = [  # a shift in mm, and turns in degrees
    ((30, -25, 31), (1.7, -1.7, 1.7)),
    ((-50, 0, 0), (0, 3, 0)),
    ((0, 14, -48), (-3, 0, 0)),
]
_NOISE_HU = 15


def _repeat(source: made.Series, back: made.Map, shift_mm: np.ndarray) -> tuple[Path, made.Series]:
    """Resampled on voxels that do not line up with the first scan's, with noise of its own."""
    like = replace(source, origin_mm=source.origin_mm + shift_mm)
    hu = made.warped(source.hu, source, like, back, -1000)
    hu += np.random.default_rng(0).normal(0, _NOISE_HU, hu.shape).astype(np.float32)
    folder = Path(tempfile.mkdtemp(dir=SCRATCH), "repeat")
    return made.write_series(folder, replace(like, hu=hu)), like


def _dose(folder: Path, plan_file: Path, *options: object) -> tuple[float, Path]:
    out = Path(tempfile.mkdtemp(dir=SCRATCH))
    command = "dose", folder, "--plan", plan_file, "--out", out
    options += "--machine", IBA, "--ct-calibration", CALIBRATION
    return run(*TPSBRIDGE, *command, *options).seconds, out


def rigid() -> None:
    planning, source = case("prostate"), made.read_series(case("prostate"))
    planned = plan("prostate", protocol("prostate-impt"))[1]
    plan_file, first = planned / "RP.dcm", source.first
    isocentre = np.array(summary(planned)["protocol"]["beams"][0]["isocenter_mm"])
    before = summary(_dose(planning, plan_file)[1])["rois"]["PTV"]["d95_gy"]
    print(f"prostate: PTV D95 {before:.2f} Gy")
    for shift_mm, turn_deg in _MOVES:
        true = made.rigid(shift_mm, turn_deg, isocentre)
        folder, _ = _repeat(source, made.back_by(true), 0.8 * np.array(shift_mm))
        now, then = made.frame_of(folder), first.FrameOfReferenceUID
        ways = {"automatic": []}
        for name, own, *items in (
            ("REG of the repeat CT", now, (now, np.eye(4)), (then, true)),
            ("REG of the planning CT", then, (then, np.eye(4)), (now, np.linalg.inv(true))),
        ):
            file = folder.with_name(f"{len(ways)}.dcm")
            made.registration(own, first.PatientID, *items).save_as(file, enforce_file_format=True)
            ways[name] = ["--registration", file]
        print(f"moved by {shift_mm} mm and {turn_deg}°")
        for name, options in list(ways.items())[: 3 if shift_mm == _MOVES[0][0] else 1]:
            seconds, out = _dose(folder, plan_file, "--register", planning, *options)
            found = summary(out)
            off = made.errors(np.array(found["registration"]["matrix"]), true, isocentre)
            change = 100 * (found["rois"]["PTV"]["d95_gy"] / before - 1)
            warned = [one[:50] for one in found["warnings"] if "Nobody has reviewed" not in one]
            print(
                "  {}: {:.2f} mm, {:.3f}°,".format(name, *off),
                f"D95 {change:+.2f} %, {seconds:.0f} s, {warned}",
            )
        back = tpsbridge.read_case(planning, register=folder).alignment.matrix
        off = made.errors(np.linalg.inv(back), true, isocentre)
        print("  the planning CT to the repeat CT: {:.2f} mm, {:.3f}°".format(*off))
    print(f"the referee on the last: {referee('dvh', out / 'RS.dcm', out / 'RD.dcm', 'PTV')}")


def _field(seed: int, source: made.Series, centre_mm: np.ndarray) -> made.Map:
    """Waves of 200 to 400 mm, and a bump on the target. The longest shift is 10 mm."""
    random = np.random.default_rng(seed)
    waves = random.normal(size=(3, 3))
    waves *= 2 * np.pi / random.uniform(200, 400, (3, 1)) / np.linalg.norm(waves, axis=1)[:, None]
    phases, push = random.uniform(0, 2 * np.pi, 3), random.normal(size=3)

    def shifts(points: np.ndarray) -> np.ndarray:
        bump = np.exp(-((points - centre_mm) ** 2).sum(axis=1) / (2 * 40**2))
        own = np.outer(bump, 2.5 * push / np.linalg.norm(push))
        return own + np.sin((points - centre_mm) @ waves.T + phases) / 2

    voxels = np.argwhere(source.hu[::2, ::8, ::8] > -950)[:, ::-1] * [8, 8, 2]
    longest = np.linalg.norm(shifts(source.origin_mm + source.spacing_mm * voxels), axis=1).max()
    return lambda points: points + 10 / longest * shifts(points)


def _dice(a: np.ndarray, b: np.ndarray) -> float:
    return float(2 * ((a > 0.5) & (b > 0.5)).sum() / ((a > 0.5).sum() + (b > 0.5).sum()))


def deformable() -> None:
    planning, source = tpsbridge.read_case(case("lung")), made.read_series(case("lung"))
    names = [one for one in planning.roi_names if any(w in one.lower() for w in ("tv", "lung"))]
    masks = {name: planning.mask(name) for name in names}
    target = min(masks.values(), key=np.sum)
    centre = source.origin_mm + source.spacing_mm * ndimage.center_of_mass(target)[::-1]
    for seed in range(2):
        folder, like = _repeat(source, back := _field(seed, source, centre), np.zeros(3))
        start = time.perf_counter()
        carried = tpsbridge.read_case(folder, register=planning)
        seconds, figures = time.perf_counter() - start, carried.alignment.figures["carried"]
        print(
            f"lung, field {seed}: {seconds:.0f} s, minimum Jacobian {figures['minimum_jacobian']}, "
            f"folded {figures['folded_cc']} cc"
        )
        rigid_back = made.back_by(carried.alignment.matrix)
        for name, mask in masks.items():
            truth, moved = (made.warped(mask, source, like, one, 0) for one in (back, rigid_back))
            print(
                f"  {name}: Dice {_dice(truth, carried.mask(name)):.3f}, "
                f"rigid alone {_dice(truth, moved):.3f}"
            )


if __name__ == "__main__":
    for word in sys.argv[1:] or ("rigid", "deformable"):
        {"rigid": rigid, "deformable": deformable}[word]()
