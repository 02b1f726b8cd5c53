"""Which ROIs are meant to get a high dose."""

from dataclasses import dataclass

from tpsbridge.case.anatomy import Anatomy, Structure
from tpsbridge.protocol.schema import Protocol, goals_of

_TARGET_KINDS = ("PTV", "CTV", "GTV", "ITV", "TREATED_VOLUME")


@dataclass(frozen=True)
class Targets:
    structures: frozenset[Structure]
    prescribed_gy: float


def planned_targets(protocol: Protocol, anatomy: Anatomy) -> frozenset[Structure]:
    """The prescription's ROI, and any other but the body in which the protocol asks for dose."""
    names = [goal.roi for goal in goals_of(protocol) if not goal.upper]
    names += [
        one.roi
        for one in protocol.objectives
        if one.dose_gy and one.type.startswith(("uniform", "min"))
    ]
    others = {one for name in names if (one := anatomy.look_up(name))} - {anatomy.outline}
    return frozenset({anatomy.find(protocol.prescription.roi), *others})


def drawn_targets(anatomy: Anatomy) -> frozenset[Structure]:
    """By their types and names, for a plan that comes with no protocol."""
    return frozenset(
        one
        for roi, one in anatomy.structures.items()
        if roi and (roi.kind in _TARGET_KINDS or roi.name.upper().startswith(_TARGET_KINDS))
    )
