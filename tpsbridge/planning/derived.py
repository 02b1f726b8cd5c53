"""The objectives that follow from a prescription and its goals. docs/goals.md describes them.

A cost is a mean over its region. Weights go by volume, so that a cc counts alike in any patient.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from tpsbridge.planning.levels import Level, covers_most, higher_than, is_within
from tpsbridge.planning.objectives import region_shares
from tpsbridge.planning.previous.given import Given
from tpsbridge.planning.shares import Shares
from tpsbridge.protocol.goals import Goal
from tpsbridge.protocol.sections import Objective

_TARGET_WEIGHT = 1000.0
_COVERED, _COVERAGE_WEIGHT = 0.98, 4.0
_EDGE, _EDGE_WEIGHT = 0.94, 4.0
_HOT, _HOT_WEIGHT = 1.035, 4.0
_GRADIENT_MM = 6.0  # left free between two levels
_PENUMBRA_CC = 20.0  # round a small target most dose is penumbra, which only underdosing lowers
# Outside the targets: a share of the highest level, the distance that halves the rest, a weight.
_FLOOR, _HALVING_MM, _FALLOFF_WEIGHT = 0.35, 7.0, 0.06
_BODY_PULL, _ORGAN_PULL, _ORGAN_SQUARE, _ORGAN_CC = 0.001, 0.022, 0.05, 30.0
_PHOTON_PULL = 3.0  # photons spare an organ only by modulation, which costs the targets more


def aim_gy(level: Level, goals: Sequence[Goal], shares: Shares) -> float:
    """Its median. That lies above the level if a goal wants all of the ROI to get that much."""
    wanted = [level.dose_gy]
    for goal in goals:
        if shares.anatomy.find(goal.roi) is level.structure and covers_most(goal):
            is_middle = goal.metric in ("mean", "geud") or 0 < goal.hottest_percent(1.0) < 70
            wanted.append(goal.dose_gy / (1.0 if is_middle else 0.98))
    return round(max(wanted), 2)


def derived_objectives(
    levels: Sequence[Level],
    goals: Sequence[Goal],
    shares: Shares,
    setup_mm: float,
    particle: str,
    given: Given | None = None,
) -> tuple[Objective, ...]:
    """The levels have their aims as doses. `setup_mm` is the margin that robustness adds.

    The levels include any `given` dose. What lowers the dose outside them acts on the course alone.
    """
    scale = _Scale(shares, sum(_own_cc(one, levels, shares) for one in levels))
    hot_gy = max(given.max_gy if given else 0.0, *(one.dose_gy for one in levels))
    body = shares.anatomy.name_of(shares.anatomy.outline)
    on_targets = [
        *(one for level in levels for one in _for_level(level, levels, scale)),
        scale.by_cc(_HOT_WEIGHT, roi=body, type="max", dose_gy=_HOT * hot_gy),
    ]
    course = given.of_course(levels) if given else levels
    outside = [
        *_for_body(course, scale, setup_mm),
        *_for_organs(course, goals, scale, _PHOTON_PULL if particle == "photon" else 1.0),
    ]
    alone = {"without_previous": True} if given else {}
    return *filter(None, on_targets), *(one.model_copy(update=alone) for one in outside if one)


def _own_cc(level: Level, levels: Sequence[Level], shares: Shares) -> float:
    higher = tuple(one.name for one in higher_than(level, levels))
    own = Objective(roi=level.name, type="max", dose_gy=0, exclude=higher)
    return shares.cc(region_shares(own, shares))


class _Scale:
    """Gives objectives their weights, by how the volume of each compares with the targets'."""

    def __init__(self, shares: Shares, targets_cc: float) -> None:
        self.shares, self._targets_cc = shares, targets_cc

    def covering(self, weight: float, **keys: Any) -> Objective | None:
        """A small level counts for more than its volume."""
        share = self._cc(keys) / self._targets_cc
        return self._objective(keys, weight * max(share, math.sqrt(share)))

    def by_cc(self, weight: float, **keys: Any) -> Objective | None:
        return self._objective(keys, weight * self._cc(keys) / (self._targets_cc + _PENUMBRA_CC))

    def by_organ(self, weight: float, **keys: Any) -> Objective | None:
        """Between counting each organ alike and each cc alike."""
        cc = math.sqrt(self._cc(keys) * _ORGAN_CC)
        return self._objective(keys, weight * cc / (self._targets_cc + _PENUMBRA_CC))

    def _cc(self, keys: dict[str, Any]) -> float:
        return self.shares.cc(region_shares(Objective(**_rounded(keys)), self.shares))

    def _objective(self, keys: dict[str, Any], weight: float) -> Objective | None:
        """None if its region is as good as empty."""
        if self._cc(keys) < 1e-3 * min(self.shares.voxel_cc, self._targets_cc):
            return None
        return Objective(
            **_rounded(keys), weight=min(float(f"{_TARGET_WEIGHT * weight:.3g}"), 1e12)
        )


def _rounded(keys: dict[str, Any]) -> dict[str, Any]:
    return keys | {"dose_gy": min(float(f"{keys['dose_gy']:.5g}"), 1000)}


def _for_level(level: Level, levels: Sequence[Level], scale: _Scale) -> Iterator[Objective | None]:
    roi, dose_gy = level.name, level.dose_gy
    higher = tuple(one.name for one in higher_than(level, levels))
    apart = {"exclude": higher, "exclude_margin_mm": _GRADIENT_MM} if higher else {}
    yield scale.covering(1.0, roi=roi, type="uniform", dose_gy=dose_gy, **apart)
    yield scale.covering(
        _COVERAGE_WEIGHT, roi=roi, type="min", dose_gy=_COVERED * dose_gy, exclude=higher
    )
    # The dose at a target's edge is interpolated from the voxels just outside it.
    edge = {"margin_mm": scale.shares.anatomy.patient.grid.spacing_mm[0] / 4, "exclude": higher}
    yield scale.covering(_EDGE_WEIGHT, roi=roi, type="min", dose_gy=_EDGE * dose_gy, **edge)
    if higher:
        keys = {"roi": roi, "exclude": higher, "distance_mm": _GRADIENT_MM / 2, "nominal": True}
        yield scale.by_cc(0.3, type="falloff", dose_gy=_HOT * dose_gy, **keys)


def _for_body(
    levels: Sequence[Level], scale: _Scale, setup_mm: float
) -> Iterator[Objective | None]:
    anatomy, top_gy = scale.shares.anatomy, max(one.dose_gy for one in levels)
    body = anatomy.name_of(anatomy.outline)
    outside = {"roi": body, "exclude": tuple(one.name for one in levels), "nominal": True}
    beyond = outside | {"exclude_margin_mm": setup_mm or None}
    keys = {"type": "falloff", "distance_mm": _HALVING_MM + setup_mm}
    yield scale.by_cc(_FALLOFF_WEIGHT, dose_gy=_FLOOR * top_gy, **keys, **beyond)
    yield scale.by_cc(_BODY_PULL * top_gy, type="max_linear", dose_gy=0, **outside)


def _for_organs(
    levels: Sequence[Level], goals: Sequence[Goal], scale: _Scale, pull: float
) -> Iterator[Objective | None]:
    """A steady pull on the part outside the targets, of each region that has an upper goal."""
    shares, top_gy = scale.shares, max(one.dose_gy for one in levels)
    anatomy, targets = shares.anatomy, tuple(one.name for one in levels)
    for organ in dict.fromkeys(
        anatomy.find(roi) for goal in goals if not goal.wants_dose for roi in goal.rois
    ):
        name = anatomy.name_of(organ)
        if organ is not anatomy.outline and not is_within(name, levels, shares):
            keys = {"roi": name, "exclude": targets, "nominal": True}
            yield scale.by_organ(pull * _ORGAN_PULL * top_gy, type="max_linear", dose_gy=0, **keys)
            yield scale.by_organ(_ORGAN_SQUARE, type="max", dose_gy=0, **keys)
