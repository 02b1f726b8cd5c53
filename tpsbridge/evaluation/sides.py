"""Each dose of a comparison, judged in the fractions of its own plan."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from io import BytesIO

from pydicom.dataset import Dataset
from pydicom.uid import RTIonPlanStorage

from tpsbridge.dicom.read.dose import Dose
from tpsbridge.dicom.read.plans import read_fractions
from tpsbridge.dicom.values import read_dataset, reading, text
from tpsbridge.evaluation.drawn import Drawn
from tpsbridge.evaluation.figures import about_rbe, require_one_course
from tpsbridge.evaluation.judged import Judged
from tpsbridge.protocol.schema import Protocol
from tpsbridge.report.side_by_side import Drawing, Side
from tpsbridge.report.summary import goal_outcome, ntcp_figures
from tpsbridge.result.compared import Compared
from tpsengine.errors import InputError
from tpsengine.notes import Caution


@dataclass(frozen=True)
class Assessed:
    side: Side
    drawings: Sequence[Drawing] = ()
    notes: Sequence[str] = ()
    fractions: int | None = None  # if a figure depends on them


def assessed(
    given: Compared, dose: Dose, drawn: Drawn | None, protocol: Protocol | None, grid: str
) -> Assessed:
    """`grid` is what notes call the dose's grid."""
    unit = "Gy (RBE)" if dose.kind == "EFFECTIVE" else "Gy"
    if not drawn:
        return Assessed(Side(given.name, dose.volume, {}, (), (), unit))
    given, histograms = _with_plan(given, dose, drawn.plans), drawn.histograms(dose)
    judged = Judged(drawn, histograms, dose.volume, protocol and _in_fractions(protocol, given))
    goals = [goal_outcome(goal, judged.dvh, dose.volume) for goal in judged.goals]
    risks = ntcp_figures(judged.risks, judged.dvh).get("ntcp", ())
    drawings = [Drawing(drawn.names[roi], roi.colour, drawn.shapes[roi]) for roi in histograms]
    drawings += (Drawing(name, None, shape) for name, shape in judged.regions.items())
    dvhs = {drawn.names[roi]: dvh for roi, dvh in histograms.items()}
    dvhs |= {name: judged.dvh(name) for name in judged.regions}
    notes, fractions = [*drawn.outside_notes(histograms, grid), *judged.notes], None
    if protocol:
        notes += (Caution(f"{given.name}: {one}") for one in _about_rbe(given, dose, protocol))
        if judged.risks or any(goal.equivalence for goal in judged.goals):
            require_one_course([dose])
            fractions = given.fractions or protocol.prescription.known_fractions
            notes.append(_about_fractions(given, fractions))
    side = Side(given.name, dose.volume, dvhs, goals, risks, unit)
    return Assessed(side, drawings, notes, fractions)


def _with_plan(given: Compared, dose: Dose, plans: Sequence[Dataset]) -> Compared:
    with reading("The dose's plan"):
        uids = {uid for uid, _ in dose.beams}
        own = [one for one in plans if text(one, "SOPInstanceUID") in uids]
        if given.fractions or len(own) != 1:
            return given
        given = replace(given, is_of_ions=text(own[0], "SOPClassUID") == RTIonPlanStorage)
        with suppress(InputError):
            return replace(given, fractions=read_fractions(own[0]))
    return given


def _in_fractions(protocol: Protocol, given: Compared) -> Protocol:
    if not given.fractions:
        return protocol
    own = protocol.prescription.model_copy(update={"fractions": given.fractions})
    return protocol.model_copy(update={"prescription": own})


def _about_fractions(given: Compared, fractions: int) -> str:
    start = f"{given.name}: EQD2, BED and NTCP are for"
    if given.fractions:
        return f"{start} the {fractions} fraction(s) of its plan."
    if given.is_of_ions is None:
        return f"{start} the protocol's {fractions} fraction(s), since its plan is not at hand."
    return Caution(
        f"{start} the protocol's {fractions} fraction(s), since its plan states no one number."
    )


def _about_rbe(given: Compared, dose: Dose, protocol: Protocol) -> list[str]:
    """Photons need no RBE, whatever the protocol's particle."""
    if given.is_of_ions is False:
        return []
    if found := list(about_rbe(dose, protocol)):
        return found
    is_physical = given.is_of_ions and dose.kind == "PHYSICAL" and protocol.particle == "photon"
    return ["It is the physical dose of ions, and was given no RBE."] if is_physical else []


def about_constants(doses: Sequence[Compared]) -> Iterator[str]:
    """Constant RBEs other than 1, as our own files state them."""
    constants = {}
    for one in doses:
        with reading(one.name):
            comment = text(read_dataset(BytesIO(one.dose.data), pixels=False), "DoseComment")
        if (found := re.search(r"dose to water, RBE (\d+\.?\d*)", comment)) and found[1] != "1":
            constants[one.name] = found[1]
    if len(set(constants.values())) > 1:
        listed = ", ".join(f"{name} has {rbe}" for name, rbe in constants.items())
        yield Caution(f"The doses differ in RBE: {listed}.")
