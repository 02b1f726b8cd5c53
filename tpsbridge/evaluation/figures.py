"""The DVH figures and goals of any RT Dose."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydicom.dataset import Dataset

from tpsbridge.arguments import as_paths
from tpsbridge.case.contour_notes import about_contours, about_unusable
from tpsbridge.case.names import RoiNames, unique_name
from tpsbridge.case.shapes import drawn_slices_mm, roi_shapes
from tpsbridge.dicom.files import case_files
from tpsbridge.dicom.read import pairing
from tpsbridge.dicom.read.contents import Contents, scan
from tpsbridge.dicom.read.dose import MOST_BYTES, Dose, read_dose
from tpsbridge.dicom.read.stack import stack_slices
from tpsbridge.dicom.read.structures import NO_VOLUME, Roi, StructureSet
from tpsbridge.dicom.selection import Selection
from tpsbridge.dicom.values import items, reading, text
from tpsbridge.evaluation.dose_sum import about_parts, summed
from tpsbridge.protocol.goals import parse_metric
from tpsbridge.protocol.schema import DEFAULT_RBE, Protocol, goals_of
from tpsbridge.report import summary as figures
from tpsbridge.text.sources import Source, read_source
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.evaluation.dvh import Dvh, dose_volume_histogram
from tpsengine.geometry.contours import Shape
from tpsengine.notes import Caution, sorted_notes

_OFTEN_OUTSIDE = "EXTERNAL", "SUPPORT", "FIXATION"


@dataclass(frozen=True)
class Drawn:
    """Structures in a dose's coordinates."""

    rois: tuple[Roi, ...]
    shapes: dict[Roi, Shape]  # of those that enclose a volume
    names: dict[Roi, str]  # unique
    plans: list[Dataset]  # that came with them
    assumptions: list[str]

    def histograms(self, dose: Dose) -> dict[Roi, Dvh]:
        found = {roi: dose_volume_histogram(dose.volume, one) for roi, one in self.shapes.items()}
        return {roi: dvh for roi, dvh in found.items() if dvh}

    def outside_notes(self, histograms: dict[Roi, Dvh], grid: str = "the dose grid") -> list[str]:
        """Few dose grids hold all of the body or the couch, so that is no warning."""
        return [
            (str if roi.kind in _OFTEN_OUTSIDE else Caution)(
                f'{100 * dvh.outside_cc / dvh.volume_cc:.3g} % of "{self.names[roi]}" lies outside '
                f"{grid}, and counts as 0 Gy."
            )
            for roi, dvh in histograms.items()
            if dvh.outside_cc
        ]


def evaluate(
    structures: str | os.PathLike[str],
    dose: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    protocol: Protocol | None = None,
    structure_set: str | None = None,
    accept_other_frame: bool = False,
    metrics: Sequence[str] = (),
    target: str | None = None,
    prescription_gy: float | None = None,
) -> dict[str, Any]:
    """Judge an RT Dose file on a case or one file of structures, and on a protocol's goals.

    Several doses are summed. `metrics` are further figures for every ROI, such as "D2cc".
    Conformity is given for `target` at `prescription_gy`, which default to the protocol's.
    """
    sources = (read_source(path, "dose", MOST_BYTES) for path in as_paths(dose))
    selection = Selection(structure_set, None, accept_other_frame)
    metrics = [metrics] if isinstance(metrics, str) else metrics
    return evaluate_with(structures, sources, protocol, selection, metrics, target, prescription_gy)


def evaluate_with(
    structures: str | os.PathLike[str],
    sources: Iterable[Source],
    protocol: Protocol | None,
    selection: Selection,
    metrics: Sequence[str],
    target: str | None,
    prescription_gy: float | None,
) -> dict[str, Any]:
    if prescription_gy is not None and not 0 < prescription_gy <= 1000:
        raise InputError(
            f"The prescription should be above 0 and at most 1000 Gy, not {prescription_gy:g}."
        )
    if protocol:
        target = target or protocol.prescription.roi
        prescription_gy = prescription_gy or protocol.prescription.dose_gy
    if (target is None) != (prescription_gy is None):
        raise InputError("--target and --prescription-gy go together.")
    try:
        wanted = {name: parse_metric(name, prescription_gy) for name in metrics}
    except ValueError as error:
        raise InputError(str(error)) from None
    parts = [read_dose(source) for source in sources]
    dose = summed(parts, selection.accept_other_frame)
    drawn = read_drawn(structures, dose, selection)
    histograms = drawn.histograms(dose)
    names = RoiNames(drawn.rois, protocol.aliases if protocol else ())

    def find(name: str) -> Roi:
        if (roi := names.find(name)) not in histograms:
            raise InputError(f'ROI "{name}" {NO_VOLUME}.')
        return roi

    goals = goals_of(protocol) if protocol else []
    outcomes = [figures.goal_outcome(goal, histograms[find(goal.roi)]) for goal in goals]
    notes = [*dose.assumptions, *about_parts(parts, drawn.plans), *drawn.assumptions]
    notes += [*drawn.outside_notes(histograms), *names.notes(goal.roi for goal in goals)]
    rbe = (protocol.rbe or DEFAULT_RBE[protocol.particle]) if protocol else 1
    if rbe != 1 and dose.kind == "PHYSICAL":
        notes.append(
            Caution(
                f"The dose is PHYSICAL, but the protocol's doses include an RBE of {rbe:g}. It "
                "was not scaled."
            )
        )
    found: dict[str, Any] = {
        "format_version": figures.FORMAT_VERSION,
        "rois": {drawn.names[roi]: figures.roi_figures(dvh) for roi, dvh in histograms.items()},
        "goals_met": all(one["met"] for one in outcomes),
        "goals": outcomes,
        **sorted_notes(notes),
    }
    if wanted:
        found["metrics"] = {
            drawn.names[roi]: {name: figures.goal_value(one, dvh) for name, one in wanted.items()}
            for roi, dvh in histograms.items()
        }
    if target and prescription_gy:
        roi = find(target)
        found["target"] = figures.target_figures(
            dose.volume, drawn.names[roi], histograms[roi], prescription_gy
        )
    return found


def read_drawn(structures: str | os.PathLike[str], dose: Dose, selection: Selection) -> Drawn:
    notes: list[str] = []
    with case_files(structures) as listing:
        contents = scan(listing)
        if not (sets := pairing.read_sets(contents, selection.structure_set)):
            raise pairing.no_structures(contents)
        fitting = [one for one in sets if dose.frame_uid in one.frame_uids or not one.frame_uids]
        if dose.frame_uid and not (fitting or selection.accept_other_frame):
            raise pairing.other_frame(sets, "The dose does not share")
        named = _referred_to(contents, dose)
        chosen = pairing.only_set(
            [one for one in fitting if one.instance.uid in named] or fitting or sets
        )
        with reading(f"Structure set {chosen}"):
            if text(chosen.instance.header, "PatientID") != dose.patient_id:
                notes.append(Caution("The dose and the structures differ in PatientID."))
    if dose.frame_uid and chosen.frame_uids:
        chosen = pairing.in_frame(chosen, dose.frame_uid, selection.accept_other_frame)
    else:
        notes.append(
            "The dose or the structures name no frame of reference. They were taken to share one."
        )
    notes += chosen.assumptions
    slices = _slices_mm(contents, chosen, dose.volume.grid.spacing_mm[2])
    every = roi_shapes(chosen.rois, slices)
    shapes = {roi: one for roi, one in every.items() if one.encloses_volume}
    notes += [
        *about_unusable(chosen.rois, every, chosen.rois),
        *about_contours(shapes, slices, shapes),
    ]
    names: dict[Roi, str] = {}
    for roi in (roi for roi in chosen.rois if roi.loops):
        names[roi] = unique_name(roi.name, names.values())
    return Drawn(chosen.rois, shapes, names, [one.header for one in contents.plans], notes)


def _referred_to(contents: Contents, dose: Dose) -> set[str]:
    """By the dose, or by its plan if the case has that."""
    plans = [one.header for one in contents.plans if one.uid in dose.references]
    with reading("The dose's plan"):
        sets = [one for plan in plans for one in items(plan, "ReferencedStructureSetSequence")]
        return dose.references | {text(one, "ReferencedSOPInstanceUID") for one in sets}


def _slices_mm(contents: Contents, chosen: StructureSet, otherwise_mm: float) -> float | FloatArray:
    """Those of the structures' CT if the case has it, so that the figures are those of a plan."""
    if len(found := pairing.best(pairing.pairings_of(chosen, contents.ct_series))) == 1:
        with suppress(InputError):
            return stack_slices(
                found[0].series, pairing.on_series(chosen, found[0].series).image_uids
            ).slices_mm
    return drawn_slices_mm(chosen.rois, otherwise_mm)
