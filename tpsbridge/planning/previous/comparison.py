"""A new dose beside the previous one: the summary's `previous`, and the comparison's files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tpsbridge.case.anatomy import Anatomy, Structure
from tpsbridge.case.directive import directive_of
from tpsbridge.case.model import Case
from tpsbridge.case.risks import Risk
from tpsbridge.dicom.values import text
from tpsbridge.planning.computed import Computed
from tpsbridge.planning.previous.use import Use
from tpsbridge.protocol.goals import Goal
from tpsbridge.report.side_by_side import Drawing, Side, comparison_files, side_figures
from tpsbridge.report.summary import goal_outcome, ntcp_figures
from tpsbridge.result.folder import PREVIOUS
from tpsbridge.text.sentences import listed
from tpsengine.evaluation.criterion import INDICES
from tpsengine.evaluation.dvh import Dvh
from tpsengine.geometry.grid import Volume
from tpsengine.notes import Caution

_WEIGHTED = "Gy (RBE)"


@dataclass(frozen=True)
class Comparison:
    sides: tuple[Side, ...]
    figures: dict[str, Any]
    notes: tuple[str, ...]

    def files(self, case: Case, anatomy: Anatomy, warnings: Sequence[str]) -> dict[str, bytes]:
        drawn = (one for one in anatomy.structures.values() if one.name in self.sides[0].dvhs)
        drawings = [Drawing(one.name, one.colour, one.shape) for one in drawn]
        notes = [*map(Caution, warnings), *self.notes]
        files = comparison_files(
            self.sides, case.ct, drawings, text(case.identity, "PatientID"), notes
        )
        return {f"{PREVIOUS}/{name}": data for name, data in files.items()}


def compared(use: Use, computed: Computed, judged: Computed) -> Comparison:
    """`judged` is the dose that the goals are of: the sum, or else `computed`."""
    anatomy, notes = computed.anatomy, list(_about_rbe(use, computed))
    assert anatomy.directive
    asked = anatomy.directive.goals, anatomy.directive.risks
    own_unit = _WEIGHTED if computed.is_weighted else "Gy"
    their_unit = _WEIGHTED if use.dose.kind == "EFFECTIVE" else "Gy"
    then, now = (((), ()),) * 2 if use.given else (_as_it_was_given(use, anatomy, notes), asked)
    if plan := use.earlier.figures["plan"]:
        notes.append(f'The previous plan is "{plan["label"]}".')
    sides = [
        _side("Previous", use.dose.volume, use.dvhs, anatomy, *then, their_unit),
        _side("New", computed.dose, computed.histograms, anatomy, *now, own_unit),
    ]
    figures = use.earlier.figures | side_figures(sides[0])
    if use.given:
        unit = _WEIGHTED if _WEIGHTED in (own_unit, their_unit) else "Gy"
        sides.append(_side("Sum", judged.dose, judged.histograms, anatomy, *asked, unit))
        figures |= {"prescribed": use.given.prescribed, "sum": side_figures(sides[-1])}
        before = _side("", use.dose.volume, use.dvhs, anatomy, asked[0], (), their_unit).goals
        notes += listed(
            (
                f'"{goal.text}" ({found["value"]:g} {found["unit"]})'
                for goal, found in zip(asked[0], before, strict=True)
                if goal.upper and goal.metric not in INDICES and not found["met"]
            ),
            Caution(
                "The previous dose alone breaks {}, so no plan can meet that. Sparing it further "
                "may have cost the targets dose: raise the limit if that is not wanted."
            ),
        )
    if use.mimicry:
        worse_gy = use.mimicry.worse_gy(computed.dvh)
        worse_gy = {anatomy.find(name).name: gy for name, gy in worse_gy.items()}
        figures |= {"as_good": not worse_gy, "worse_gy": worse_gy}
        notes += listed(
            (f'"{name}" (by up to {gy:.1f} Gy)' for name, gy in worse_gy.items()),
            Caution("The DVH is worse than that of the previous dose in {}."),
        )
    return Comparison(tuple(sides), figures, tuple(notes))


def _side(
    name: str,
    dose: Volume,
    dvhs: Mapping[Structure, Dvh],
    anatomy: Anatomy,
    goals: Sequence[Goal],
    risks: Sequence[Risk],
    unit: str,
) -> Side:
    def dvh_of(roi: str) -> Dvh:
        return dvhs[anatomy.find(roi)]

    return Side(
        name=name,
        dose=dose,
        dvhs={one.name: dvh for one, dvh in dvhs.items()},
        goals=[goal_outcome(goal, dvh_of, dose) for goal in goals],
        ntcp=ntcp_figures(risks, dvh_of).get("ntcp", []),
        unit=unit,
    )


def _as_it_was_given(
    use: Use, anatomy: Anatomy, notes: list[str]
) -> tuple[Sequence[Goal], Sequence[Risk]]:
    """The goals and risks in the previous plan's own fractions."""
    directive = anatomy.directive
    assert directive
    plain = [one for one in directive.goals if not (one.equivalence or one.complication)]
    if len(plain) == len(directive.goals) and not directive.risks:
        return directive.goals, ()
    if len({uid for uid, _ in use.dose.beams}) > 1:
        notes.append("The previous dose is of several plans, so it has no EQD2, BED or NTCP.")
        return plain, ()
    asked = directive.protocol.prescription
    if not (fractions := use.earlier.fractions):
        notes.append(
            Caution(
                "The case does not tell the previous dose's fractions. Its EQD2, BED and NTCP are "
                f"for the protocol's {asked.fractions}."
            )
        )
        return directive.goals, directive.risks
    then = {"prescription": asked.model_copy(update={"fractions": fractions})}
    own = directive_of(directive.protocol.model_copy(update=then), anatomy.names, anatomy.roi_of)
    return own.goals, own.risks


def _about_rbe(use: Use, computed: Computed) -> Iterator[str]:
    """Photons' physical dose may stand beside an RBE-weighted one."""
    is_photon = computed.treatment.engine.machine.particle.name == "photon"
    for kind, particle in sorted(use.earlier.particles, key=str):
        if kind == "EFFECTIVE":
            if not (computed.is_weighted or is_photon):
                yield Caution("The previous dose is RBE-weighted, and this plan's is physical.")
        elif particle in ("proton", "carbon"):
            if computed.is_weighted or is_photon:
                yield Caution(
                    f"The previous {particle} dose is not marked as RBE-weighted. It was taken as "
                    "it stands, so it may count for too little."
                )
        elif computed.is_weighted and not particle:
            yield "The previous dose is physical, and was taken as of photons, with an RBE of 1."
