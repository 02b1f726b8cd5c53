"""Two or more RT Doses side by side."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from tpsbridge.arguments import Path, require_type
from tpsbridge.dicom.read.dose import MOST_BYTES, read_dose
from tpsbridge.dicom.selection import Selection
from tpsbridge.evaluation.agreement import Criteria, agreement
from tpsbridge.evaluation.batches import compare_batches, is_batch
from tpsbridge.evaluation.dose_sum import about_mismatch, about_parts
from tpsbridge.evaluation.drawn import Structures, read_drawn
from tpsbridge.evaluation.sides import Assessed, about_constants, assessed
from tpsbridge.protocol.schema import Protocol
from tpsbridge.report.side_by_side import comparison_files, side_figures
from tpsbridge.report.summary import encode, rounded
from tpsbridge.result.compared import (
    Compared,
    check_out,
    compared,
    folder_of,
    names_of,
    require_names,
)
from tpsbridge.result.folder import COMPARISON, COMPARISON_FIGURES, FORMAT_VERSION, write_files
from tpsbridge.result.inputs import Given, each_dose
from tpsbridge.version import __version__
from tpsengine.errors import InputError
from tpsengine.notes import Caution, sorted_notes

_ORDINALS = "reference's", "second", "third", "fourth", "fifth", "sixth"


def compare(
    reference: Given,
    dose: "Given | Sequence[Given]",
    *,
    structures: "Structures | None" = None,
    structure_set: str | None = None,
    accept_other_frame: bool = False,
    percent: float = 3.0,
    mm: float = 3.0,
    threshold_percent: float = 10.0,
    local: bool = False,
    protocol: Protocol | None = None,
    names: Sequence[str] = (),
    out: Path | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Gamma of each `dose` on the voxels of `reference`, and with `structures` their DVH figures.

    A dose is a file, an output folder, a `Result` or a pydicom dataset. If all are the folders of
    batches, their patients are paired. `protocol` lends goals, aliases, regions and NTCP models.
    `names` has one for each, the reference first. `out` is a folder for a page and a table.
    `percent` and `threshold_percent` are of the reference's maximum dose. If `local`, `percent`
    is of each voxel's.
    """
    criteria = Criteria(percent, mm, threshold_percent, local)
    selection = Selection(structure_set, None, accept_other_frame)
    given = [reference, *each_dose(dose)]
    names = names_of(given, names)
    if protocol is not None:
        require_type(protocol, Protocol, "Protocol.read(path)")
    check_out(out, overwrite)
    if batches := [one for one in map(folder_of, given) if one and is_batch(one)]:
        if len(batches) < len(given):
            raise InputError("A batch can be compared only with batches. Give a patient's folder.")
        if (structures, protocol, selection, criteria) != (None, None, Selection(), Criteria()):
            raise InputError(
                "Batches are compared by their summaries, so only --name, --out and --json apply."
            )
        found, files = compare_batches(dict(zip(names, batches, strict=True)), out)
    else:
        doses = [compared(*pair, MOST_BYTES) for pair in zip(names, given, strict=True)]
        found, files = compare_with(
            structures, doses, protocol, selection, criteria, with_page=out is not None
        )
    if out is not None:
        write_files(files, out, overwrite=overwrite, layout=COMPARISON)
    return found


def compare_with(
    structures: "Structures | None",
    given: Sequence[Compared],
    protocol: Protocol | None,
    selection: Selection,
    criteria: Criteria,
    *,
    with_page: bool,
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The figures and their files. The first dose is the reference."""
    require_names([one.name for one in given], len(given))
    if selection.structure_set and structures is None:
        raise InputError("--structure-set picks among --structures, so give those too.")
    if protocol and structures is None:
        raise InputError("A protocol's goals are on ROIs, so give --structures too.")
    first, *others = doses = [read_dose(one.dose) for one in given]
    notes: list[str] = [Caution(f"{one.name}: {said}") for one in given for said in one.warnings]
    notes += (note for one in doses for note in one.assumptions)
    notes += (note for one in doses for note in about_parts([one]))
    notes += (n for one in others for n in about_mismatch(first, one, selection.accept_other_frame))
    notes += about_constants(given)
    drawn = None if structures is None else read_drawn(structures, first, selection, with_page)
    notes += drawn.assumptions if drawn else ()
    grids = [f"the {one} grid" for one in _ORDINALS]
    plans = [assessed(one, doses[n], drawn, protocol, grids[n]) for n, one in enumerate(given)]
    figures = [_figures(one) for one in plans]
    for own, dose, grid in zip(figures[1:], others, grids[1:], strict=False):
        agreed, beyond = agreement(first.volume, dose.volume, criteria)
        own |= agreed
        if beyond:
            notes.append(
                Caution(f"{beyond:.1%} of the voxels lie outside {grid}, where the dose is 0.")
            )
    notes += (note for one in plans for note in one.notes)
    found = {
        "format_version": FORMAT_VERSION,
        **{key: figures[1][key] for key in ("gamma", "difference_gy")},
        "rois": _roi_differences(figures[0]["rois"], figures[1]["rois"]),
        "plans": figures,
        **sorted_notes(notes),
        "versions": {"tpsbridge": __version__},
    }
    files = {COMPARISON_FIGURES: encode(found)}
    if not with_page:
        return found, files
    sides = [
        replace(one.side, gamma=own.get("gamma")) for one, own in zip(plans, figures, strict=True)
    ]
    ct = drawn.ct if drawn else None
    return found, comparison_files(sides, ct, plans[0].drawings, first.patient_id, notes) | files


def _figures(plan: Assessed) -> dict[str, Any]:
    fractions = {"fractions": plan.fractions} if plan.fractions else {}
    return side_figures(plan.side) | {"unit": plan.side.unit} | fractions


def _roi_differences(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, a in before.items():
        b = after[name]
        change = {key: rounded(b[key] - a[key]) for key in a if key.endswith("_gy") and key in b}
        found[name] = {"reference": a, "dose": b, "difference": change}
    return found
