"""A first protocol for a case, for its user to edit."""

import json
import re
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from tpsbridge.arguments import require_type
from tpsbridge.case.anatomy import Anatomy, Structure, build_anatomy
from tpsbridge.case.model import Case
from tpsbridge.case.roles import is_ptv
from tpsbridge.equipment.calibration import GENERIC_CALIBRATION
from tpsbridge.protocol.schema import Protocol, protocol_in
from tpsbridge.protocol.spellings import PARTICLES, particle_name
from tpsbridge.text.sentences import name_key
from tpsengine.dose.paths import cut_off
from tpsengine.dose.pencil_beam.view import beam_frame, view_patient
from tpsengine.errors import InputError
from tpsengine.geometry.contours import rasterise
from tpsengine.geometry.grid import vector
from tpsengine.machines.ions.generic import generic_protons
from tpsengine.plans.aim import Aim

_TARGET_WORDS = ("ptv", "ctv", "itv", "gtv", "target", "tumo", "lesion")
_PLACEHOLDER_GY, _FRACTION_GY = 60.0, 2.0
_GRID_MM, _CARBON_GRID_MM = 5.0, 2.0
_NO_TISSUE = ("SUPPORT", "FIXATION", "BOLUS", "MARKER")
_LEAST_APART_DEG = 60


def init(
    case: Case, *, target: str | None = None, outline: str | None = None, particle: str = "proton"
) -> Protocol:
    """A protocol that plans as it stands. Check its doses, which are only guesses."""
    require_type(case, Case, "read_case(path)")
    text = starting_protocol(case, target, outline, particle)
    return protocol_in(text)


def starting_protocol(
    case: Case, target_name: str | None = None, outline: str | None = None, particle: str = "proton"
) -> str:
    """YAML that plans as it stands."""
    case.require_structures()
    if (particle := particle_name(particle)) not in PARTICLES.values():
        raise InputError(f'The particle should be proton, carbon or photon, not "{particle}".')
    anatomy = build_anatomy(case, GENERIC_CALIBRATION, outline, _GRID_MM)
    rois = {
        one: roi
        for roi, one in anatomy.structures.items()
        if roi and one is not anatomy.outline and one.shape.encloses_volume
    }
    kinds = {one: roi.kind for one, roi in rois.items()}
    target = anatomy.find(target_name) if target_name else _likeliest_target(kinds)
    levels = _levels(target, [one for one, roi in rois.items() if is_ptv(roi)])
    others = [one for one in rois if one not in levels and kinds[one] not in _NO_TISSUE]
    lines = [
        "# A starting point, not a prescription. Check every line.",
        f"particle: {particle}"
        + ("  # its doses are physical, with no RBE" if particle == "carbon" else ""),
        "machine: generic  # or a machine file",
        "ct_calibration: generic  # or a table for your CT",
        *([f"outline: {_quoted(outline)}"] if outline else []),
        *_prescription_lines(anatomy, levels),
        *_beam_lines(case, anatomy, list(levels), particle),
        *_goal_lines(anatomy, levels, others),
    ]
    return "\n".join(lines) + "\n"


def _levels(target: Structure, ptvs: list[Structure]) -> dict[Structure, float]:
    """The target, and for each other dose in a PTV's name the plainest PTV that has it."""
    if not (stated_gy := _dose_in_name(target.name)):
        return {target: _PLACEHOLDER_GY}
    by_dose = {stated_gy: target}
    for one in sorted(ptvs, key=lambda one: len(one.name)) if target in ptvs else ():
        if dose_gy := _dose_in_name(one.name):
            by_dose.setdefault(dose_gy, one)
    return {target: stated_gy} | {by_dose[gy]: gy for gy in sorted(by_dose, reverse=True)}


def _prescription_lines(anatomy: Anatomy, levels: dict[Structure, float]) -> Iterator[str]:
    (target, dose_gy), *others = levels.items()
    origin = "read from the ROI's name" if _dose_in_name(target.name) else "a placeholder"
    yield "prescription:"
    yield f"  roi: {_quoted(anatomy.name_of(target))}  # {target.shape.volume_cc:.1f} cc"
    yield f"  dose_gy: {dose_gy:g}  # {origin}"
    fractions = round(max(levels.values()) / _FRACTION_GY)
    yield f"  fractions: {fractions}  # of up to about {_FRACTION_GY:g} Gy"
    if others:
        yield "  levels:  # read from their names, and all given in the same fractions"
    for one, level_gy in others:
        yield f"    - {{roi: {_quoted(anatomy.name_of(one))}, dose_gy: {level_gy:g}}}"


def _beam_lines(
    case: Case, anatomy: Anatomy, targets: list[Structure], particle: str
) -> Iterator[str]:
    if particle == "photon":
        count = 9 if len(targets) > 1 else 7
        yield "# Evenly round the patient, with no regard to the organs on the way."
        yield f"beams: {[round(360 * n / count) for n in range(count)]}"
    else:
        largest = max(targets, key=lambda one: one.shape.volume_cc)
        yield "# Short paths to the target, with no regard to the organs on the way."
        yield f"beams: {list(_gantry_angles(case, anatomy, largest))}"
    if particle == "carbon":
        yield f"grid_mm: {_CARBON_GRID_MM:g}  # its peaks are sharp"


def _goal_lines(
    anatomy: Anatomy, levels: dict[Structure, float], others: list[Structure]
) -> Iterator[str]:
    top = max(levels, key=levels.__getitem__)
    yield "goals:"
    yield from (f"  - {_quoted(f'{anatomy.name_of(one)} D95% >= 95 %')}" for one in levels)
    yield f"  - {_quoted(f'{anatomy.name_of(top)} D2% <= 107 %')}"
    if others:
        yield "  # The other ROIs. These limits are placeholders: set your own, and remove the #."
    for one in others:
        yield f"  # - {_quoted(f'{anatomy.name_of(one)} Dmax <= {levels[top]:g} Gy')}"


def _quoted(text: str) -> str:
    return json.dumps("".join(c if c.isprintable() else " " for c in text), ensure_ascii=False)


def _likeliest_target(kinds: dict[Structure, str]) -> Structure:
    """A PTV before a CTV, and so on. Then the highest dose in the name, and the plainest name."""
    for word in _TARGET_WORDS:
        named = [one for one in kinds if word in name_key(one.name)]
        if found := named or [one for one, kind in kinds.items() if kind == word.upper()]:
            return max(found, key=lambda one: (_dose_in_name(one.name) or 0, -len(one.name)))
    if len(kinds) == 1:
        return next(iter(kinds))
    names = ", ".join(one.name for one in kinds) or "none"
    raise InputError(
        f"No ROI looks like a target. Name one with --target. ROIs with contours: {names}."
    )


def _dose_in_name(name: str) -> float | None:
    """As in PTV_7000, PTV70 or CTV 50.4Gy, but not PTV1 or PTV+10mm."""
    match = re.search(
        r"TV[\W_]?(?:[a-z]+[\W_]?)?(?<!\+)(\d{4}|\d\d(?:[.,]\d)?)(?![\d.,]|\s?[mc]m)", name, re.I
    )
    value = float(match[1].replace(",", ".")) if match else 0
    value /= 100 if value > 100 else 1
    return value if 20 <= value <= 90 else None


def _gantry_angles(case: Case, anatomy: Anatomy, target: Structure) -> tuple[int, ...]:
    """The two, well apart, with the least depth. A way through the image's edge counts as long."""
    patient, machine = anatomy.patient, generic_protons()
    inside = np.flatnonzero(rasterise(target.shape, patient.grid).ravel()[patient.voxels])
    if not len(inside):
        raise InputError(f'The target "{target.name}" lies outside the external contour or the CT.')
    only, depths = patient.subset(inside), {}
    for angle in range(0, 360, 30):
        aim = Aim(angle, 0, vector(np.mean(target.shape.bounds_mm, axis=0)), case.patient_position)
        view = view_patient(only, machine, aim, (np.full(2, -np.inf), np.full(2, np.inf)))
        frame = beam_frame(aim, machine)
        through_edge = cut_off(patient, frame, frame.to_fan(only.centres_mm)[:2].T)
        depths[angle] = np.percentile(view.mean_depth_mm, 90) + 1000 * through_edge.mean()
    pairs = (
        p
        for p in combinations(depths, 2)
        if _LEAST_APART_DEG <= p[1] - p[0] <= 360 - _LEAST_APART_DEG
    )
    return min(pairs, key=lambda pair: depths[pair[0]] + depths[pair[1]])
