"""Several RT Doses as one, and whether they belong together."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.read.directions import treatment_beam_numbers
from tpsbridge.dicom.read.dose import Dose, limit_voxels
from tpsbridge.dicom.selection import option
from tpsbridge.dicom.values import reading, text
from tpsengine.errors import InputError
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.geometry.interpolation import resampled
from tpsengine.memory import require_memory
from tpsengine.notes import Caution

_WHOLE = "PLAN", "MULTI_PLAN"
_CUT_OFF = 0.1  # of a dose's maximum, at the edge of its grid


def summed(parts: Sequence[Dose], accept_other_frame: bool) -> Dose:
    """On the finest of their grids, grown to hold them all."""
    first, *others = parts
    if not others:
        return first
    notes = [f"The dose is the sum of {len(parts)} RT Doses."]
    notes += (note for one in parts for note in one.assumptions)
    notes += (note for one in others for note in about_mismatch(first, one, accept_other_frame))
    notes += about_repeats(parts)
    grid = common_grid([one.volume.grid for one in parts])
    total, reached = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, bool)
    for one in parts:
        values = one.volume.values
        if one.volume.grid != grid:
            values = resampled(one.volume, grid, np.nan)
            notes += _about_other_grid(one, bool(np.isnan(values).any()))
        total += np.nan_to_num(values)
        reached |= ~np.isnan(values)
    total[~reached] = np.nan
    return replace(
        first,
        volume=Volume(grid, total),
        references=set().union(*(one.references for one in parts)),
        beams=frozenset(beam for one in parts for beam in one.beams),
        assumptions=tuple(notes),
    )


def about_repeats(parts: Sequence[Dose]) -> Iterator[str]:
    for a, b in combinations(parts, 2):
        if _holds(a, b) or _holds(b, a):
            yield Caution(f"{a.where} and t{b.where[1:]} hold the same beam, which counts twice.")
        elif a.uid and a.uid == b.uid:
            yield Caution(f"{a.where} and t{b.where[1:]} have one UID, so it may count twice.")


def _holds(a: Dose, b: Dose) -> bool:
    if a.summation in _WHOLE:
        return bool({uid for uid, _ in a.beams} & {uid for uid, _ in b.beams} - {""})
    if a.summation == "FRACTION":
        return bool(a.groups & b.groups)
    numbered = {beam for beam in a.beams if beam[1] is not None}
    return a.summation == b.summation == "BEAM" and bool(numbered & b.beams)


def common_grid(grids: list[Grid]) -> Grid:
    if len(set(grids)) == 1:
        return grids[0]
    finest = min(grids, key=lambda grid: grid.voxel_cc)
    ends = np.array([(g.axis_mm(a)[[0, -1]]) for g in grids for a in range(3)]).reshape(-1, 3, 2)
    spacing = vector(np.min([grid.spacing_mm for grid in grids], axis=0))
    grid = finest.covering(ends.min(axis=(0, 2)), ends.max(axis=(0, 2)), spacing)
    limit_voxels(grid.size, "The sum of the doses")
    require_memory(16 * grid.size, "The sum of the doses", "Export them on one grid.")
    return grid


def _about_other_grid(dose: Dose, falls_short: bool) -> Iterator[str]:
    yield "The doses have different grids, and were interpolated onto the finest."
    values = np.nan_to_num(dose.volume.values)
    edge_gy = max(values.take([0, -1], axis).max() for axis in range(3))
    if falls_short and edge_gy > _CUT_OFF * values.max():
        yield Caution(
            f"{dose.where} is up to {edge_gy:.3g} Gy where its grid ends, and counts as 0 beyond."
        )


def about_mismatch(first: Dose, second: Dose, accept_other_frame: bool) -> Iterator[str]:
    if first.frame_uid != second.frame_uid:
        if first.frame_uid and second.frame_uid and not accept_other_frame:
            raise InputError(
                "The two doses are in different frames of reference. If you know that their "
                f"coordinates agree, accept that with {option('accept_other_frame')}."
            )
        yield "The doses do not name one frame of reference, and were taken to share one."
    if first.patient_id != second.patient_id:
        yield Caution("The doses differ in PatientID.")
    if first.kind != second.kind:
        yield Caution(f"One dose is {first.kind}, and another {second.kind}: an RBE may differ.")
    elif first.rbe and second.rbe and first.rbe != second.rbe:
        yield Caution(f"One dose has the RBE of {first.rbe}, and another that of {second.rbe}.")


def about_parts(parts: Sequence[Dose], plans: Sequence[Dataset] = ()) -> Iterator[str]:
    """Whether they make whole plans. That is known for beam doses whose plan is among `plans`."""
    checked = lacking_beams(parts, plans)
    for lacking in filter(None, checked.values()):
        yield Caution(f"The dose lacks beam(s) {', '.join(map(str, lacking))} of its plan.")
    for one in parts:
        known = one.summation == "BEAM" and {uid for uid, _ in one.beams} & checked.keys()
        if one.summation not in _WHOLE and not known:
            said = f"the summation type {one.summation}" if one.summation else "no summation type"
            if one.summation == "BEAM" and len(parts) > 1:
                yield "The sum has doses of single beams. Check that none of the plan's is missing."
            else:
                yield Caution(f"{one.where} has {said}, so it may not be that of a whole plan.")


def lacking_beams(parts: Sequence[Dose], plans: Sequence[Dataset]) -> dict[str, list[int]]:
    """By the UID of each plan that has a beam's dose among them."""
    given = {beam for one in parts if one.summation == "BEAM" for beam in one.beams}
    found = {}
    with reading("The dose's plan"):
        for plan in plans:
            uid = text(plan, "SOPInstanceUID")
            if own := {number for key, number in given if key == uid} - {None}:
                found[uid] = sorted(treatment_beam_numbers(plan) - own)
    return found
