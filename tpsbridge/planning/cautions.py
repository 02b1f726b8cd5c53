"""What a physicist should hear about a case or a result, though it is no error."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from tpsbridge.dicom.case import Case
from tpsbridge.dicom.structures import Roi
from tpsengine.arrays import FloatArray
from tpsengine.dose.edges import beam_path, photon_path
from tpsengine.dose.monte_carlo.simulation import Effort, Simulated
from tpsengine.dose.patient import Patient
from tpsengine.evaluation.dvh import Dvh
from tpsengine.geometry.contours import Shape
from tpsengine.geometry.grid import Grid
from tpsengine.geometry.loops import first_crossing_mm
from tpsengine.machines.linac import Linac

_IGNORED_MM = 3.0
_NOISY = 0.02


def listed(names: Iterable[str], sentence: str) -> list[str]:
    found = list(names)
    more = f" and {len(found) - 8} more" * (len(found) > 8)
    return [sentence.replace("{}", ", ".join(found[:8]) + more)] if found else []


def about_contours(shapes: dict[Roi, Shape], slices_mm: float | FloatArray) -> list[str]:
    step = float(np.diff(slices_mm).max()) if isinstance(slices_mm, np.ndarray) else slices_mm
    spacings = {roi: max(s.top_mm - s.bottom_mm for s in one.slabs) for roi, one in shapes.items()}
    crossings = {
        roi.name: first_crossing_mm(roi.loops)
        for roi in shapes
        if roi.normal is None and not roi.overlap_is_hole
    }
    return [
        *listed(
            (
                f'"{roi.name}" (z = {one.skipped_mm[0]:g} mm)'
                for roi, one in shapes.items()
                if one.skipped_mm
            ),
            "Contours skip slices in {}. Those slices are empty, except in the outline.",
        ),
        *listed(
            (f'"{roi.name}" ({mm:.3g} mm)' for roi, mm in spacings.items() if mm > 1.5 * step),
            "Contours are further apart than the slices in {}, and were taken to fill the space.",
        ),
        *listed(
            (f'"{roi.name}"' for roi in shapes if roi.open_contours),
            "Open contours were passed over in {}.",
        ),
        *listed(
            (f'"{name}" (z = {z:g} mm)' for name, z in crossings.items() if z is not None),
            "Contours overlap in part in {}. The overlap was taken as a hole, and some planning "
            "systems would fill it.",
        ),
        *listed(
            (f'"{roi.name}"' for roi in shapes if roi.normal is not None),
            "Contours are not axial in {}, and were drawn again on axial planes.",
        ),
    ]


def about_image_edges(ct: Grid, shapes: dict[Roi, Shape]) -> list[str]:
    (low, high), pixel = ct.bounds_mm, np.array(ct.spacing_mm)
    return listed(
        (
            f'"{roi.name}"'
            for roi, one in shapes.items()
            if one.slabs[0].top_mm < low[2] + 0.01 or one.slabs[-1].bottom_mm > high[2] - 0.01
        ),
        "Contours go on past the end of the CT in {}. Slices may be missing.",
    ) + listed(
        (
            f'"{roi.name}"'
            for roi, one in shapes.items()
            if (np.maximum(low - one.bounds_mm[0], one.bounds_mm[1] - high) > 2 * pixel)[:2].any()
        ),
        "Contours reach beyond the CT's field of view in {}.",
    )


def about_matter(patient: Patient) -> list[str]:
    dense = (
        f"{patient.saturated_cc:.2g} cc lie where the CT saturates or its calibration ends. Metal "
        'there has the wrong density: draw it, and give it a material under "overrides".'
    )
    return [dense] * (patient.saturated_cc > 0.01)


def about_beams(case: Case, patient: Patient, machine: Any, beams: Sequence[Any]) -> list[str]:
    path_of: Any = photon_path if isinstance(machine, Linac) else beam_path
    paths = {
        f"gantry {b.aim.gantry_deg:g}°/couch {b.aim.couch_deg:g}°": path_of(
            patient, case.ct, machine, b
        )
        for b in beams
    }
    rays, depth, effect = (
        ("Rays", "depth", "their dose is too high")
        if isinstance(machine, Linac)
        else ("Spots", "range", "their range is that much too long")
    )
    return [
        *listed(
            (name for name, path in paths.items() if path.cut_off),
            f"{rays} from {{}} enter through the edge of the CT or a cut end of the outline. "
            f"The tissue beyond it is missing from their {depth}.",
        ),
        *listed(
            (
                f"{name} ({p.ignored_mm:.0f} mm)"
                for name, p in paths.items()
                if p.ignored_mm > _IGNORED_MM
            ),
            f"{rays} from {{}} cross about that much water-equivalent matter outside the outline, "
            f"which was taken as air. If it is there in treatment, {effect}.",
        ),
        *listed(
            (f"{name} ({p.metal:.1%} of its MU)" for name, p in paths.items() if p.metal),
            "Spots from {} cross metal, or matter as dense. Their range and the dose behind it "
            "are uncertain.",
        ),
        *listed(
            (name for name, path in paths.items() if path.missing > 0.5),
            f"Most {rays.lower()} from {{}} miss the patient.",
        ),
    ]


def about_target(name: str, dvh: Dvh, prescribed_gy: float, greatest_gy: float) -> Iterator[str]:
    """Goals are optional, so a plan that is plainly off must not pass in silence."""
    cold, middle, hot = (dvh.dose_gy(percent) for percent in (95, 50, 2))
    if (
        cold < 0.9 * prescribed_gy
        or abs(middle / prescribed_gy - 1) > 0.07
        or hot > 1.25 * prescribed_gy
    ):
        yield (
            f'"{name}" is far from its prescription of {prescribed_gy:g} Gy: D95 is {cold:.1f}, '
            f"D50 {middle:.1f} and D2 {hot:.1f} Gy."
        )
    if greatest_gy > max(1.05 * dvh.max_gy, 1.2 * prescribed_gy):
        yield f'There is a hot spot of {greatest_gy:.1f} Gy outside "{name}".'


def about_stated_dose(stated_gy: float, greatest_gy: float) -> Iterator[str]:
    if stated_gy and not 0.85 < greatest_gy / stated_gy < 1.5:
        yield (
            f"The greatest dose is {greatest_gy:.3g} Gy, but the plan prescribes {stated_gy:.3g} "
            "Gy. It was probably planned with another RBE (--rbe), or other particles per MU."
        )


def about_prescription(dose_gy: float, fractions: int) -> Iterator[str]:
    if fractions > 1 and not 0.5 <= dose_gy / fractions <= 35:
        yield f"Each fraction gives {dose_gy / fractions:.3g} Gy. dose_gy is for the whole course."


def about_noise(simulated: Simulated, effort: Effort | None) -> list[str]:
    wanted, found = effort.wanted if effort else 0, simulated.uncertainty
    if found <= (wanted or _NOISY):
        return []
    short = f", short of the {100 * wanted:g} % wanted" if wanted else ""
    return [
        f"{simulated.protons:,} protons leave an uncertainty of {100 * found:.2g} %{short}. Noise "
        "makes the greatest and least doses look worse than they are."
    ]
