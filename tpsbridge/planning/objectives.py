"""From a protocol's objectives to the voxels that they act on."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from tpsbridge.planning.previous.given import Given
from tpsbridge.planning.shares import Shares
from tpsbridge.protocol import sections
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.optimisation.objectives import Objective

_LEAST_SHARE = 0.01  # of a voxel
_BAND = 0.04  # of the highest dose: the steps in which a fall-off's limit goes down


def region_shares(objective: sections.Objective, shares: Shares) -> FloatArray:
    if objective.ring_mm:
        inner, outer = (shares.of(objective.roi, margin) for margin in objective.ring_mm)
        found: FloatArray = outer - inner
    else:
        found = shares.of(objective.roi, objective.margin_mm)
    for name in objective.exclude:
        found = np.minimum(found, 1 - shares.of(name, objective.exclude_margin_mm))
    return found


def on_shares(kind: str, shares: FloatArray, dose_gy: float, weight: float) -> Objective | None:
    """None if they have no volume."""
    voxels = np.flatnonzero(shares > min(_LEAST_SHARE, max(float(shares.max()) / 10, 1e-4)))
    if not len(voxels):
        return None
    volumes = shares[voxels].astype(np.float64)
    return Objective(kind, voxels, volumes / volumes.sum(), dose_gy, weight)


def engine_objective(objective: sections.Objective, shares: Shares) -> Objective | None:
    """None if its region has no volume inside the patient."""
    own = region_shares(objective, shares)
    if not (found := on_shares(objective.type, own, objective.dose_gy, objective.weight)):
        return None
    return replace(
        found,
        volume_share=(objective.volume_percent or 0) / 100,
        exponent=objective.a or 1.0,
        serial_share=objective.serial_share or 0.0,
        nominal=bool(objective.nominal),
    )


def engine_objectives(
    objectives: Sequence[sections.Objective], shares: Shares, given: Given | None = None
) -> tuple[Objective, ...]:
    """With a `given` dose they act on the sum, but for those `without_previous`."""
    targets = [one for one in objectives if one.wants_dose]
    if not targets:
        raise InputError(
            'No objective asks for dose. Add one of type "uniform" or "min" on the target.'
        )
    built: list[Objective] = []
    for number, objective in enumerate(objectives, 1):
        if not (one := engine_objective(objective, shares)):
            raise InputError(
                f'Objective {number}, on ROI "{objective.roi}", has no volume inside the external '
                "contour once its margins and exclusions are applied. Remove or change it."
            )
        parts, is_on_sum = [one], not objective.without_previous
        if distance_mm := objective.distance_mm:
            tops = [(own.roi, _top_gy(own, given, on_sum=is_on_sum)) for own in targets]
            parts = list(_bands(one, distance_mm, tops, shares))
        built += map(given.under, parts) if given and is_on_sum else parts
    if not any(one.wants_dose for one in built):
        raise InputError(
            "The previous dose already holds all that the objectives ask for. Write them for the "
            'sum, or set "previous.prescribed: course".'
        )
    return tuple(built)


def _top_gy(target: sections.Objective, given: Given | None, *, on_sum: bool) -> float:
    """A target's dose, in the terms of an objective that is on the sum or on the course alone."""
    if not given or on_sum != bool(target.without_previous):
        return target.dose_gy
    had_gy = given.median_gy(target.roi)
    return max(target.dose_gy + (had_gy if on_sum else -had_gy), 1e-3)


def _bands(
    falloff: Objective, distance_mm: float, tops: Sequence[tuple[str, float]], shares: Shares
) -> Iterator[Objective]:
    """A fall-off as a maximum in each of a few bands. `tops` are the targets' ROIs and doses."""
    step, above = _BAND * max(top_gy for _, top_gy in tops), np.zeros(len(falloff.voxels))
    for roi, top_gy in tops:
        halvings = shares.distances_mm(roi)[falloff.voxels] / distance_mm
        above = np.maximum(above, (top_gy - falloff.dose_gy) * 0.5**halvings)
    numbers = np.rint(above / step)
    for number in np.unique(numbers):
        within = numbers == number
        share = float(falloff.volumes[within].sum())
        yield replace(
            falloff,
            kind="max",
            voxels=falloff.voxels[within],
            volumes=falloff.volumes[within] / share,
            dose_gy=falloff.dose_gy + float(number) * step,
            weight=falloff.weight * share,
        )
