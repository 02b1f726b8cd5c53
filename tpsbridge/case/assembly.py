"""From the files of a folder or a zip to a case."""

import gc
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from pydicom.dataset import Dataset

from tpsbridge.case.model import Case
from tpsbridge.dicom.files import case_files
from tpsbridge.dicom.identity import encode, read_identity
from tpsbridge.dicom.read.contents import Contents, scan
from tpsbridge.dicom.read.ct import read_volume
from tpsbridge.dicom.read.pairing import (
    Pairing,
    absent_images,
    choose_pairing,
    drawn_on_another,
    no_structures,
    only_series,
)
from tpsbridge.dicom.read.records import records_of
from tpsbridge.dicom.read.stack import Stack, stack_slices
from tpsbridge.dicom.selection import Selection
from tpsbridge.dicom.values import reading, text
from tpsbridge.dicom.write.structures import named_uid, segments_dataset
from tpsengine.notes import Caution


def read_case(
    path: str | os.PathLike[str],
    *,
    structure_set: str | None = None,
    ct_series: str | None = None,
    accept_other_frame: bool = False,
) -> Case:
    """Read a folder, at any depth, or a zip.

    `structure_set` picks one of several by its label or SOP Instance UID, and `ct_series` by its
    UID, number or description. `accept_other_frame` takes structures of another frame of
    reference with their coordinates as they stand. A CT with no structures serves only `recompute`.
    """
    start = time.perf_counter()
    with case_files(path) as listing, _collector_paused():
        selection = Selection(structure_set, ct_series, accept_other_frame)
        return assemble_case(scan(listing), selection, start)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Parsing makes many objects that all stay, and searching them takes a third of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def assemble_case(contents: Contents, selection: Selection, start_s: float) -> Case:
    """While the files are open. `start_s` is when the reading began, by `time.perf_counter`."""
    if not (contents.structure_sets or contents.segmentations or selection.structure_set):
        stack = stack_slices(only_series(contents, selection))
        missing = str(no_structures(contents))
        return replace(_bare_case(contents, stack, start_s), structures_missing=missing)
    pairing = choose_pairing(contents, selection)
    chosen = pairing.structure_set
    stack = stack_slices(pairing.series, chosen.image_uids, chosen.rois)
    absent = absent_images(stack, chosen)
    case = _bare_case(contents, stack, start_s)
    with reading(f"Structure set {chosen}"):
        made_by = text(chosen.instance.header, "ManufacturerModelName")
        notes = [*chosen.assumptions, *_about_pairing(contents, pairing, case.identity, absent)]
    uid, written = chosen.instance.uid, None
    if chosen.segmentation_uids:
        uid = named_uid(" ".join([*sorted(chosen.segmentation_uids), *sorted(stack.uids)]))
        with reading("The CT"):
            written = encode(segments_dataset(case.identity, uid, stack, chosen.rois))
        notes.append("The structures are from DICOM SEG. RS.dcm has them for the plan to refer to.")
    return replace(
        case,
        rois=chosen.rois,
        structure_set_uid=uid,
        structure_set_label=chosen.label,
        structures_made_by=made_by,
        written_structures=written,
        assumptions=(*case.assumptions, *notes),
        reading_s=time.perf_counter() - start_s,
    )


def _bare_case(contents: Contents, stack: Stack, start_s: float) -> Case:
    ct, notes = read_volume(stack)
    identity, more_notes = read_identity(stack.frames[0].instance.header)
    if contents.unreadable:
        notes.append(Caution(f"{len(contents.unreadable)} damaged file(s) were ignored."))
    return Case(
        ct=ct,
        slices_mm=stack.slices_mm,
        patient_position=stack.patient_position,
        identity=identity,
        ct_series_uid=text(stack.frames[0].instance.header, "SeriesInstanceUID"),
        records=records_of(contents),
        assumptions=(*stack.assumptions, *notes, *more_notes),
        reading_s=time.perf_counter() - start_s,
    )


def _about_pairing(
    contents: Contents, pairing: Pairing, identity: Dataset, absent: int
) -> Iterator[str]:
    chosen = pairing.structure_set
    if text(chosen.instance.header, "PatientID") != text(identity, "PatientID"):
        yield Caution("The structure set and the CT differ in PatientID; the CT's was used.")
    if drawn_on_another(chosen, pairing.series):
        yield Caution("The contours were drawn on another series than this CT.")
    elif pairing.same_frame and not pairing.by_reference:
        yield (
            "The structure set refers to none of the CT's images or series. "
            "They were matched by their frame of reference."
        )
    if absent and (pairing.by_reference or not pairing.same_frame):
        yield Caution(f"The structure set refers to {absent} image(s) that the case lacks.")
    sets = len(contents.structure_sets) + len(contents.segmentations)
    if sets > 1 or len(contents.ct_series) > 1:
        yield (
            f"Of {len(contents.ct_series)} CT series and {sets} structure set(s), the set "
            f'"{chosen.label}" and its CT of {len(pairing.series)} files were used.'
        )
