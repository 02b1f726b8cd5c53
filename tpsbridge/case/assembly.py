"""From the files of a folder or a zip to a case."""

import gc
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from io import BytesIO

from pydicom.dataset import Dataset

from tpsbridge.arguments import Path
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
from tpsbridge.dicom.read.registration import Registration, read_registration
from tpsbridge.dicom.read.stack import Stack, stack_slices
from tpsbridge.dicom.selection import Selection
from tpsbridge.dicom.values import items, read_dataset, reading, text
from tpsbridge.dicom.write.structures import named_uid, segments_dataset
from tpsbridge.text.sources import Source, read_source
from tpsengine.errors import InputError
from tpsengine.notes import Caution


def read_case(
    path: str | os.PathLike[str],
    *,
    structure_set: str | None = None,
    ct_series: str | None = None,
    accept_other_frame: bool = False,
    register: Path | Case | None = None,
    registration: Path | Dataset | None = None,
) -> Case:
    """Read a folder, at any depth, or a zip.

    `structure_set` picks one of several by its label or SOP Instance UID, and `ct_series` by its
    UID, number or description. `accept_other_frame` takes structures of another frame of
    reference with their coordinates as they stand. A CT with no structures serves only `recompute`.

    For a repeat CT, `register` is the planning case, and `registration` a DICOM Spatial
    Registration to use in place of our own. If the repeat CT has no structures, it gets those of
    the planning case, and `structure_set` picks among these.
    """
    selection = Selection(structure_set, ct_series, accept_other_frame)
    return read_case_with(path, selection, register, registration)


def read_case_with(
    path: Path,
    selection: Selection,
    register: Path | Case | None = None,
    registration: Path | Dataset | Source | None = None,
) -> Case:
    """`read_case`, with a registration that the caller may have read already."""
    start = time.perf_counter()
    if not isinstance(register, str | os.PathLike | Case | None):
        raise TypeError(f"register should be a path or a Case, not {type(register).__name__}.")
    given, stack = None if registration is None else _registration(registration), None
    with case_files(path) as listing, _collector_paused():
        contents = scan(listing)
        if register is not None and not (contents.structure_sets or contents.segmentations):
            stack = stack_slices(only_series(contents, selection))
            case = _without_structures(contents, stack, start)
        else:
            case = assemble_case(contents, selection, start)
    if register is not None:
        from tpsbridge.case.repeat import with_planning_case

        planning = _planning_case(register, replace(selection, ct_series=None) if stack else None)
        case = with_planning_case(case, stack, planning, given)
    elif given:
        from tpsbridge.case.repeat import with_registration

        case = with_registration(case, given)
    return replace(case, reading_s=time.perf_counter() - start)


def _registration(given: Path | Dataset | Source) -> Registration:
    if isinstance(given, str | os.PathLike):
        given = read_source(given, "registration")
    if isinstance(given, Source):
        with reading(f'The registration "{given.name}"'):
            given = read_dataset(BytesIO(given.data), pixels=False)
    if not isinstance(given, Dataset):
        raise TypeError(
            f"registration should be a path or a pydicom dataset, not {type(given).__name__}."
        )
    return read_registration(given)


def _planning_case(given: Path | Case, selection: Selection | None) -> Case:
    """`selection` is None if its structures are not needed."""
    if isinstance(given, Case):
        wanted = selection.structure_set if selection else None
        if wanted not in (None, given.structure_set_label, given.structure_set_uid):
            raise InputError(
                f'The planning case was read without the structure set "{wanted}". Pick it there.'
            )
        return given
    try:
        with case_files(given) as listing, _collector_paused():
            return _as_planned(scan(listing), selection)
    except InputError as error:
        raise type(error)(f"In the planning case: {error}") from None


def _as_planned(contents: Contents, selection: Selection | None) -> Case:
    """With the structure set that its plans refer to, unless the user picks one."""
    with reading("A plan"):
        referred = {
            text(one, "ReferencedSOPInstanceUID")
            for plan in contents.plans
            for one in items(plan.header, "ReferencedStructureSetSequence")
        } & {one.uid for one in contents.structure_sets}
    own = selection or Selection()
    if len(referred) == 1 and not own.structure_set:
        own = replace(own, structure_set=referred.pop())
    try:
        return assemble_case(contents, own, 0.0)
    except InputError:
        if selection or len(contents.ct_series) != 1:
            raise
        return _without_structures(contents, stack_slices(only_series(contents, own)), 0.0)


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
        return _without_structures(contents, stack, start_s)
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


def _without_structures(contents: Contents, stack: Stack, start_s: float) -> Case:
    missing = str(no_structures(contents))
    return replace(_bare_case(contents, stack, start_s), structures_missing=missing)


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
        image_uids=frozenset(stack.uids),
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
