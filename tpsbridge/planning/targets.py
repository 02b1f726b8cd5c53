"""Which ROIs are meant to get a high dose, and what they got."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from tpsbridge.case.anatomy import Anatomy, Structure
from tpsbridge.case.level_shapes import level_histograms
from tpsbridge.case.roles import is_ptv, is_target
from tpsbridge.planning import cautions
from tpsbridge.planning.computed import Computed
from tpsbridge.planning.levels import Level, by_shape, higher_than, is_slip
from tpsbridge.planning.shares import Shares
from tpsbridge.report import summary as figures
from tpsengine.notes import Caution

_UNDOSED = 0.75  # of the lowest level, in a tenth of a PTV


@dataclass(frozen=True)
class Targets:
    structures: frozenset[Structure]
    prescribed_gy: float


def planned_targets(levels: Sequence[Level], shares: Shares) -> Targets:
    """The levels, and any other ROI but the body in which the protocol asks for dose."""
    anatomy, directive = shares.anatomy, shares.anatomy.directive
    assert directive
    names = [g.roi for g in directive.goals if g.wants_dose and not is_slip(g, levels, shares)]
    objectives = (*directive.protocol.objectives, *directive.protocol.extra_objectives)
    names += [one.roi for one in objectives if one.wants_dose]
    others = {one for name in names if (one := anatomy.look_up(name))} - {anatomy.outline}
    structures = frozenset({*(one.structure for one in levels), *others})
    return Targets(structures, max(one.dose_gy for one in levels))


def drawn_targets(anatomy: Anatomy) -> frozenset[Structure]:
    """By their types and names, for a plan that comes with no protocol."""
    return frozenset(one for roi, one in anatomy.structures.items() if roi and is_target(roi))


def level_figures(levels: Sequence[Level], computed: Computed) -> Iterator[dict[str, Any]]:
    """Evenness is of the part outside higher levels, and conformity of all that gets its dose."""
    for level in levels:
        whole, fractions = computed.histograms[level.structure], computed.treatment.plan.fractions
        dvhs = level_histograms(level.structure.shape, whole, by_shape(levels), computed.dose)
        found = figures.level_figures(computed.dose, level.dose_gy, fractions, dvhs)
        yield (
            {"roi": level.name}
            | found
            | ({"implied_by": level.implied_by} if level.implied_by else {})
        )


def about_levels_dosed(levels: Sequence[Level], computed: Computed) -> Iterator[str]:
    for level in levels:
        top_gy = max((one.dose_gy for one in higher_than(level, levels)), default=level.dose_gy)
        dvh = computed.histograms[level.structure]
        yield from cautions.about_target(level.name, dvh, level.dose_gy, top_gy)


def about_other_ptvs(
    levels: Sequence[Level], targets: Targets, computed: Computed
) -> Iterator[str]:
    lowest_gy = min(one.dose_gy for one in levels)
    ptvs = {one for roi, one in computed.anatomy.structures.items() if roi and is_ptv(roi)}
    for one, dvh in computed.histograms.items():
        if one in ptvs - targets.structures and dvh.dose_gy(90) < _UNDOSED * lowest_gy:
            yield Caution(
                f'The PTV "{one.name}" has no prescription, and its D90 is {dvh.dose_gy(90):.1f} '
                "Gy. If it is to be treated, give it under prescription.levels."
            )
