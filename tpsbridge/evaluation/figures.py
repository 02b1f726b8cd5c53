"""The DVH figures and goals of any RT Dose."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tpsbridge.arguments import require_type
from tpsbridge.dicom.read.dose import MOST_BYTES, Dose, read_dose
from tpsbridge.dicom.selection import Selection
from tpsbridge.evaluation.dose_sum import about_parts, summed
from tpsbridge.evaluation.drawn import Structures, read_drawn
from tpsbridge.evaluation.judged import Judged
from tpsbridge.protocol.biology import MODEL_TITLES
from tpsbridge.protocol.goals import parse_metric
from tpsbridge.protocol.previous import ADD
from tpsbridge.protocol.schema import DEFAULT_RBE, Protocol, with_fractions
from tpsbridge.report import summary as figures
from tpsbridge.result.folder import FORMAT_VERSION
from tpsbridge.result.inputs import Given, each_dose, source_of
from tpsbridge.text.sources import Source
from tpsengine.errors import InputError
from tpsengine.notes import Caution, sorted_notes


def evaluate(
    structures: Structures,
    dose: "Given | Sequence[Given]",
    *,
    protocol: Protocol | None = None,
    structure_set: str | None = None,
    accept_other_frame: bool = False,
    metrics: Sequence[str] = (),
    target: str | None = None,
    prescription_gy: float | None = None,
    fractions: int | None = None,
) -> dict[str, Any]:
    """Judge an RT Dose on a case or one file of structures, and on a protocol's goals.

    In place of a path, a dose may be a `Result`, the structures a `Case`, and either a dataset.
    Several doses are summed. `metrics` are further figures for every ROI, such as "D2cc".
    Conformity is given for `target` at `prescription_gy`, which default to the protocol's.
    So do the `fractions`, which a metric such as "EQD2(3) Dmean" needs.
    """
    if protocol is not None:
        require_type(protocol, Protocol, "Protocol.read(path)")
    sources = (source_of(one, "dose", MOST_BYTES) for one in each_dose(dose))
    selection = Selection(structure_set, None, accept_other_frame)
    metrics = [metrics] if isinstance(metrics, str) else metrics
    return evaluate_with(
        structures, sources, protocol, selection, metrics, target, prescription_gy, fractions
    )


def evaluate_with(
    structures: Structures,
    sources: Iterable[Source],
    protocol: Protocol | None,
    selection: Selection,
    metrics: Sequence[str],
    target: str | None,
    prescription_gy: float | None,
    fractions: int | None = None,
) -> dict[str, Any]:
    if prescription_gy is not None and not 0 < prescription_gy <= 1000:
        raise InputError(
            f"The prescription should be above 0 and at most 1000 Gy, not {prescription_gy:g}."
        )
    if fractions is not None and not 1 <= fractions <= 200:
        raise InputError(f"The fractions should be from 1 to 200, not {fractions}.")
    protocol = protocol and with_fractions(protocol, fractions)
    if protocol and fractions not in (None, stated := protocol.prescription.fractions):
        raise InputError(f"The protocol has {stated} fractions, not {fractions}. Give only one.")
    if protocol:
        fractions = protocol.prescription.fractions
        target = target or protocol.prescription.roi
        prescription_gy = prescription_gy or protocol.prescription.dose_gy
    if (target is None) != (prescription_gy is None):
        raise InputError("--target and --prescription-gy go together.")
    try:
        wanted = {name: parse_metric(name, prescription_gy, fractions) for name in metrics}
    except ValueError as error:
        raise InputError(str(error)) from None
    parts = [read_dose(source) for source in sources]
    dose = summed(parts, selection.accept_other_frame)
    drawn = read_drawn(structures, dose, selection)
    histograms = drawn.histograms(dose)
    judged = Judged(drawn, histograms, dose.volume, protocol)
    if judged.risks or any(one.equivalence for one in (*judged.goals, *wanted.values())):
        require_one_course(parts)
    outcomes = [figures.goal_outcome(goal, judged.dvh, dose.volume) for goal in judged.goals]
    notes = [*dose.assumptions, *about_parts(parts, drawn.plans), *drawn.assumptions]
    notes += [*drawn.outside_notes(histograms), *judged.notes]
    notes += about_rbe(dose, protocol) if protocol else ()
    if protocol and protocol.previous and protocol.previous.dose == ADD and len(parts) == 1:
        notes.append(
            Caution(
                "The protocol's goals are of the sum with a previous dose. Unless this dose is "
                "that sum, give both with --dose."
            )
        )
    found: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "rois": {drawn.names[roi]: figures.roi_figures(dvh) for roi, dvh in histograms.items()},
        "goals_met": all(one["met"] for one in outcomes),
        "goals": outcomes,
        **figures.ntcp_figures(judged.risks, judged.dvh),
        **sorted_notes(notes),
    }
    if wanted:
        found["metrics"] = {
            drawn.names[roi]: {
                name: figures.goal_value(one, dvh, dose.volume) for name, one in wanted.items()
            }
            for roi, dvh in histograms.items()
        }
    if target and prescription_gy:
        found["target"] = figures.target_figures(
            dose.volume, judged.name_of(target), judged.dvh(target), prescription_gy
        )
    if protocol and protocol.prescription.levels:
        found["levels"] = judged.level_figures(protocol.prescription.known_fractions)
    return found


def require_one_course(parts: Sequence[Dose]) -> None:
    plans = {uid for one in parts for uid, _ in one.beams}
    is_summed = len(parts) > 1 and any(one.summation != "BEAM" for one in parts)
    if len(plans) > 1 or is_summed:
        raise InputError(
            "EQD2, BED and NTCP take all fractions to be equal, and this dose is a sum of several "
            "plans. Evaluate each on its own."
        )


def about_rbe(dose: Dose, protocol: Protocol) -> Iterator[str]:
    rbe, biology = protocol.rbe or DEFAULT_RBE[protocol.particle], protocol.biology
    model = MODEL_TITLES[biology.model] if biology else "a constant"
    what = f"the RBE of {model}" if biology else f"an RBE of {rbe:g}"
    if (rbe != 1 or biology) and dose.kind == "PHYSICAL":
        yield Caution(
            f"The dose is PHYSICAL, but the protocol's doses include {what}. It was not scaled."
        )
    elif dose.rbe not in ("", model):
        yield Caution(
            f"The dose has the RBE of {dose.rbe}, but the protocol's doses include {what}."
        )
