"""From a protocol's objectives to the voxels that they act on."""

from collections.abc import Iterable

import numpy as np

from tpsbridge.case.anatomy import Anatomy, Structure
from tpsbridge.protocol import schema
from tpsbridge.protocol.goals import Goal
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.margins import rasterise_with_margin
from tpsengine.optimisation.objectives import Objective

_LEAST_SHARE = 0.01  # of a voxel
_TARGET_WEIGHT = 1000.0
_PENUMBRA_CC = 20.0
_MAY_BE_OUTSIDE = 0.03
_GRADIENT_MM = 5.0  # left free between two dose levels


class Regions:
    """Each structure's share of the patient's voxels, rasterised once for each margin."""

    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy = anatomy
        self._shares: dict[tuple[Structure, float], FloatArray] = {}

    def shares(self, name: str, margin_mm: float | None = None) -> FloatArray:
        key = self.anatomy.find(name), margin_mm or 0.0
        if key not in self._shares:
            patient = self.anatomy.patient
            shares = rasterise_with_margin(key[0].shape, patient.grid, key[1])
            self._shares[key] = shares.ravel()[patient.voxels] * patient.inside
        return self._shares[key]

    def volume_cc(self, name: str) -> float:
        return float(self.shares(name).sum()) * self.anatomy.patient.grid.voxel_cc

    def outside_notes(self, names: Iterable[str]) -> list[str]:
        structures = dict.fromkeys(map(self.anatomy.find, names))
        shares = {
            one.name: self.share_outside(self.anatomy.name_of(one))
            for one in structures
            if one is not self.anatomy.outline
        }
        return [
            f'{100 * share:.0f} % of "{name}" lies outside the outline or the CT, and counts '
            "as 0 Gy."
            for name, share in shares.items()
            if share > _MAY_BE_OUTSIDE
        ]

    def share_outside(self, name: str) -> float:
        """How much of a structure lies outside the outline or the CT."""
        drawn_cc = self.anatomy.find(name).shape.volume_cc
        return 1 - self.volume_cc(name) / drawn_cc if drawn_cc else 1.0


def engine_objective(objective: schema.Objective, regions: Regions) -> Objective | None:
    """None if its region has no volume inside the patient."""
    if objective.ring_mm:
        inner, outer = (regions.shares(objective.roi, margin) for margin in objective.ring_mm)
        shares: FloatArray = outer - inner
    else:
        shares = regions.shares(objective.roi, objective.margin_mm)
    for name in objective.exclude:
        shares = np.minimum(shares, 1 - regions.shares(name, objective.exclude_margin_mm))
    voxels = np.flatnonzero(shares > min(_LEAST_SHARE, max(float(shares.max()) / 10, 1e-4)))
    if not len(voxels):
        return None
    volumes = shares[voxels].astype(np.float64)
    return Objective(
        kind=objective.type,
        voxels=voxels,
        volumes=volumes / volumes.sum(),
        dose_gy=objective.dose_gy,
        weight=objective.weight,
        volume_share=(objective.volume_percent or 0) / 100,
        exponent=objective.a or 1.0,
        serial_share=objective.serial_share or 0.0,
    )


def engine_objectives(
    objectives: tuple[schema.Objective, ...], regions: Regions
) -> tuple[Objective, ...]:
    built = []
    for number, objective in enumerate(objectives, 1):
        one = engine_objective(objective, regions)
        if one is None:
            raise InputError(
                f'Objective {number}, on ROI "{objective.roi}", has no volume inside the outline '
                "once its margins and exclusions are applied. Remove or change it."
            )
        built.append(one)
    if not any(one.wants_dose for one in built):
        raise InputError(
            'No objective asks for dose. Add one of type "uniform" or "min" on the target.'
        )
    return tuple(built)


def default_objectives(
    prescription: schema.Prescription, goals: list[Goal], regions: Regions
) -> tuple[schema.Objective, ...]:
    """Uniform targets, no hot spot and little dose outside them, and an objective for a goal."""
    levels = _dose_levels(prescription, goals, regions)
    outline = regions.anatomy.name_of(regions.anatomy.outline)
    edge_mm = regions.anatomy.patient.grid.spacing_mm[0] / 4
    wanted = []
    for roi, dose in levels.items():
        higher = tuple(other for other, level in levels.items() if level > dose)
        wanted += [
            schema.Objective(
                roi=roi,
                type="uniform",
                dose_gy=dose,
                weight=_TARGET_WEIGHT,
                exclude=higher,
                exclude_margin_mm=_GRADIENT_MM if higher else None,
            ),
            # The dose at a target's edge is interpolated from the voxels just outside it.
            schema.Objective(
                roi=roi,
                type="min",
                dose_gy=round(0.95 * dose, 3),
                weight=_TARGET_WEIGHT,
                margin_mm=edge_mm,
            ),
        ]
    # Costs are means over their regions. This ratio makes a cc of any patient count the same.
    body_cc, target_cc = regions.volume_cc(outline), max(map(regions.volume_cc, levels))
    ratio = body_cc / target_cc
    # Round a small target most dose is penumbra, which only underdosing it could lower.
    sparing = 0.2 * (body_cc / (target_cc + _PENUMBRA_CC)) ** 2
    for kind, dose, weight in (
        ("max", max(levels.values()), 300 * ratio),
        ("mean", 0, sparing),
    ):
        rounded = min(float(f"{weight:.3g}"), 1e12)
        wanted.append(
            schema.Objective(
                roi=outline, type=kind, dose_gy=dose, weight=rounded, exclude=tuple(levels)
            )
        )
    wanted += [
        *(
            _from_goal(goal, regions.volume_cc(goal.roi))
            for goal in goals
            if regions.volume_cc(goal.roi)
        ),
    ]
    return tuple(one for one in wanted if engine_objective(one, regions))


def _dose_levels(
    prescription: schema.Prescription, goals: list[Goal], regions: Regions
) -> dict[str, float]:
    """Another ROI is a target too if a goal covers most of it, with 95 % of its dose."""
    anatomy = regions.anatomy
    main = anatomy.name_of(anatomy.find(prescription.roi))
    levels = {main: prescription.dose_gy}
    for goal in goals:
        name = anatomy.name_of(anatomy.find(goal.roi))
        most = goal.metric in ("min", "mean") or (goal.volume_unit == "%" and goal.volume >= 50)
        if most and not goal.upper and name != main and goal.dose_gy and regions.volume_cc(name):
            dose = min(round(goal.dose_gy / 0.95, 2), 1000)
            dose = min(dose, prescription.dose_gy) if goal.dose_gy <= prescription.dose_gy else dose
            levels[name] = max(levels.get(name, 0), dose)
    return levels


def _from_goal(goal: Goal, volume_cc: float) -> schema.Objective:
    """A little stricter than the goal, since a squared penalty always gives way by a little."""
    side = "max" if goal.upper else "min"
    dose = min(round(goal.dose_gy * (0.98 if goal.upper else 1.02), 3), 1000)
    keys: dict[str, object] = {"roi": goal.roi, "dose_gy": dose, "weight": 3 * _TARGET_WEIGHT}
    if goal.metric == "mean":
        keys |= {"type": "mean"} if goal.upper else {"type": "min_geud", "a": 1}
    elif goal.metric == side:
        keys |= {"type": side, "weight": 30 * _TARGET_WEIGHT}
    else:
        percent = {"max": 0.0, "min": 100.0}.get(goal.metric, goal.volume)
        percent = min(100 * percent / volume_cc, 100) if goal.volume_unit == "cc" else percent
        percent = 0.95 * percent if goal.upper else 100 - 0.95 * (100 - percent)
        keys |= {"type": f"{side}_dvh", "volume_percent": round(percent, 3)}
    return schema.Objective.model_validate(keys)
