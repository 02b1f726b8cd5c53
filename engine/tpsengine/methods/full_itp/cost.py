"""The objectives in the form that a move needs: the change in cost from one spot's voxels alone.

An entry is one voxel of one objective. Each objective's entries lie together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.optimisation.objectives import Objective, counted_volumes
from tpsengine.optimisation.sampling import SMALL_REGION
from tpsengine.parallel import uncounted
from tpsengine.patient.model import Patient

_TYPICAL_SHORTFALL = 0.1  # of a bound, at which its squared stand-in costs the same
CLOSE_MM = 8.0  # to the target, where hot spots arise
_FEWEST_THINNED = 100  # voxels of a region

# What a record's quadratic does not cover.
_PLAIN, _MIN_LINEAR, _MAX_LINEAR, _MEAN, _LINEAR_EUD, _MIN_GEUD, _MAX_GEUD = range(7)
_FORMS = {
    "min_linear": _MIN_LINEAR,
    "max_linear": _MAX_LINEAR,
    "mean": _MEAN,
    "linear_eud": _LINEAR_EUD,
    "min_geud": _MIN_GEUD,
    "max_geud": _MAX_GEUD,
}
# The columns of `Terms.table`.
_GY, _WEIGHT, _EXPONENT, _UNIT, _FLOOR, _SERIAL = range(6)
# The columns of a record: the dose above the objective's, the weights of its square below and
# above 0, and half the further slope that an objective on a whole region has there.
EXCESS, UNDER, OVER, SLOPE = range(4)


class Terms(NamedTuple):
    owner: IntArray  # (entries,), the objective
    volumes: FloatArray  # (entries,)
    starts: IntArray  # (objectives + 1,)
    forms: IntArray  # (objectives,)
    table: FloatArray  # (objectives, columns)


class Running(NamedTuple):
    """What changes as spots come and go."""

    records: FloatArray  # (entries, 4)
    sums: FloatArray  # (objectives, 2): of volume times `_summand`, and the greatest excess
    effects: FloatArray  # (entries, 2): A and B of a model of the RBE, or empty


@dataclass(frozen=True, eq=False)
class Entries:
    rows: IntArray  # the distinct voxels, as positions among the patient's
    row_of: IntArray  # (entries,), positions in `rows`
    objectives: tuple[Objective, ...]  # whose `voxels` count entries
    terms: Terms

    def running(self, dose: FloatArray, effects: FloatArray | None = None) -> Running:
        """From the dose of each entry. This settles which voxels a DVH point lets go free."""
        records = np.zeros((len(dose), 4), np.float32)
        for one in self.objectives:
            own, kind = one.counted(dose), one.kind
            weights = one.weight * (counted_volumes(one, own) if "dvh" in kind else one.volumes)
            records[one.voxels, EXCESS] = own - one.dose_gy
            if kind == "min_linear" and not self._is_asked_for(one):
                records[one.voxels, UNDER] = weights / (_TYPICAL_SHORTFALL * (one.dose_gy or 1))
                continue
            # With no curvature, a gEUD's shortfall would always ask for the greatest fluence.
            records[one.voxels, UNDER] = weights * (
                kind in ("uniform", "min", "min_dvh", "min_geud")
            )
            records[one.voxels, OVER] = weights * (
                kind in ("uniform", "max", "max_dvh", "min_geud")
            )
        effects = np.empty((0, 2)) if effects is None else effects
        state = Running(records, np.zeros((len(self.objectives), 2)), effects)
        refresh(self.terms, state)
        return state

    def _is_asked_for(self, bound: Objective) -> bool:
        """Whether squared terms already draw that dose there. If not, proposals need a stand-in."""
        drawn = np.zeros(len(self.rows), bool)
        for one in self.objectives:
            if one.kind in ("uniform", "min") and one.dose_gy >= bound.dose_gy:
                drawn[self.row_of[one.voxels]] = True
        return bool(bound.volumes @ drawn[self.row_of[bound.voxels]] > 0.9)

    def dose(self, state: Running) -> FloatArray:
        """Without any that was given before."""
        counted = state.records[:, EXCESS] + self.terms.table[self.terms.owner, _GY]
        for one in self.objectives:
            if one.given_gy is not None:
                counted[one.voxels] -= one.given_gy
        return np.asarray(counted)


def one_in(every: int, patient: Patient) -> BoolArray:
    """A lattice of one voxel in 1, 2, 4 or 8, which has as many in each plane."""
    k, j, i = np.unravel_index(patient.voxels, patient.grid.shape)
    if every == 4:
        return np.asarray(((i + j) % 2 == 0) & ((j + k) % 2 == 0))
    return np.asarray((i + 2 * j + 3 * k if every == 8 else i + j + k) % every == 0)


def sparsest_lattice(sigma_voxels: float) -> int:
    """For `one_in`, that still resolves a spot."""
    return 4 if sigma_voxels >= 1.6 else 2 if sigma_voxels >= 1.15 else 1


def choose_entries(
    patient: Patient, objectives: Sequence[Objective], wanted: BoolArray, thinning: int
) -> Entries:
    """One in `thinning` of the voxels that are `wanted` or in a target or small organ.

    Of the rest it takes a sparser sample.
    """
    sparse, dense, sampled = patient.thinned(), one_in(thinning, patient), []
    lattice = 2 * one_in(4, patient) + one_in(2, patient)
    for one in objectives:
        is_thinned = len(one.voxels) > SMALL_REGION and not one.wants_dose
        if np.count_nonzero(keep := dense[one.voxels]) > _FEWEST_THINNED:
            one = one.keeping(keep, one.volumes[keep] * one.volumes.sum() / one.volumes[keep].sum())
        if is_thinned:
            close, volumes = wanted[one.voxels] & (one.kind != "mean"), one.volumes
            standing_in = ~close & sparse[one.voxels]
            if standing_in.any():
                gain = volumes[~close].sum() / volumes[standing_in].sum()
                keep = close | standing_in
                one = one.keeping(keep, np.where(close, volumes, gain * volumes)[keep])
        # Those that proposals use lie together, which keeps them in the processor's cache.
        order = np.argsort(lattice[one.voxels], kind="stable")
        sampled.append(one.keeping(order, one.volumes[order]))
    rows, row_of = np.unique(np.concatenate([one.voxels for one in sampled]), return_inverse=True)
    counts = [len(one.voxels) for one in sampled]
    starts, top = np.cumsum([0, *counts]), max(one.dose_gy for one in sampled if one.wants_dose)
    terms = Terms(
        owner=np.repeat(np.arange(len(counts), dtype=np.int16), counts),
        volumes=np.concatenate([one.volumes for one in sampled]),
        starts=starts,
        forms=np.array([_FORMS.get(one.kind, _PLAIN) for one in sampled]),
        table=np.array([_columns(one, top) for one in sampled], np.float64),
    )
    numbered = (
        replace(one, voxels=np.arange(starts[n], starts[n + 1])) for n, one in enumerate(sampled)
    )
    return Entries(rows, row_of, tuple(numbered), terms)


def _columns(objective: Objective, top_gy: float) -> list[float]:
    a, unit = objective.exponent, objective.dose_gy or top_gy
    # Under a negative power, one cold voxel would drown a running sum's digits.
    floor = max(1e-3, unit * 1e8 ** (1 / a) if a < 0 else 0)
    return [objective.dose_gy, objective.weight, a, unit, floor, objective.serial_share]


@uncounted
def _summand(table: FloatArray, o: int, form: int, excess: float) -> float:
    if form >= _MIN_GEUD:
        dose = max(excess + table[o, _GY], table[o, _FLOOR])
        return float((dose / table[o, _UNIT]) ** table[o, _EXPONENT])
    if form >= _MEAN:
        return excess
    return max(excess if form == _MAX_LINEAR else -excess, 0.0)


@uncounted
def _cost_of_sum(
    table: FloatArray, o: int, form: int, total: float, top: float
) -> tuple[float, float]:
    """The cost, and the slope against `total` that proposals see (8.3)."""
    weight = table[o, _WEIGHT]
    if form < _MEAN:
        return weight * total, 0.0
    if form == _LINEAR_EUD:
        excess = table[o, _SERIAL] * top + (1 - table[o, _SERIAL]) * total
        return weight * max(excess, 0.0), weight * (1 - table[o, _SERIAL]) * (excess >= 0)
    excess, rate = total, 1.0
    if form != _MEAN:
        geud = table[o, _UNIT] * max(total, 1e-300) ** (1 / table[o, _EXPONENT])
        excess, rate = geud - table[o, _GY], geud / (table[o, _EXPONENT] * max(total, 1e-300))
    violation = min(excess, 0.0) if form == _MIN_GEUD else max(excess, 0.0)
    return weight * violation**2, 2 * weight * violation * rate


@uncounted
def _other_costs(terms: Terms, sums: FloatArray) -> float:
    total = 0.0
    for o in range(len(sums)):
        if terms.forms[o]:
            total += _cost_of_sum(terms.table, o, terms.forms[o], sums[o, 0], sums[o, 1])[0]
    return total


@uncounted
def _greatest(records: FloatArray, first: int, stop: int) -> float:
    top = -np.inf
    for n in range(first, stop):
        top = max(top, records[n, EXCESS])
    return top


@uncounted
def refresh(terms: Terms, state: Running) -> None:
    """Bring the objectives on whole regions up to date, whose slopes change with every spot."""
    table, records = terms.table, state.records
    for o in range(len(table)):
        form, first, stop = terms.forms[o], terms.starts[o], terms.starts[o + 1]
        if form == _PLAIN:
            continue
        total = 0.0
        for n in range(first, stop):
            total += terms.volumes[n] * _summand(table, o, form, np.float64(records[n, EXCESS]))
        state.sums[o, 0], state.sums[o, 1] = total, _greatest(records, first, stop)
        slope = _cost_of_sum(table, o, form, total, state.sums[o, 1])[1]
        for n in range(first, stop):
            excess, rate = np.float64(records[n, EXCESS]), 1.0
            if form >= _MIN_GEUD:
                dose = max(excess + table[o, _GY], table[o, _FLOOR])
                rate = table[o, _EXPONENT] * _summand(table, o, form, excess) / dose
            records[n, SLOPE] = slope * rate * terms.volumes[n] / 2 - records[n, OVER] * excess


@uncounted
def add_spot(
    terms: Terms, state: Running, entries: IntArray, doses: FloatArray, count: int, mu: float
) -> float:
    """Add `mu` of a spot, or take it out if negative, and return the change in cost (5.5)."""
    records, sums, scale, zero = state.records, state.sums, np.float32(mu), np.float32(0)
    total = -_other_costs(terms, sums)
    has_sums = False
    for form in terms.forms:
        has_sums |= form != _PLAIN
    for i in range(count if has_sums else 0):
        n = entries[i]
        o = int(terms.owner[n])
        form = terms.forms[o]
        if form != _PLAIN:
            old = np.float64(records[n, EXCESS])
            new = np.float64(records[n, EXCESS] + scale * doses[i])
            added = _summand(terms.table, o, form, new) - _summand(terms.table, o, form, old)
            sums[o, 0], sums[o, 1] = sums[o, 0] + terms.volumes[n] * added, max(sums[o, 1], new)
            # Its squares only guide proposals.
            total -= records[n, OVER] * (max(new, 0.0) ** 2 - max(old, 0.0) ** 2)
            total -= records[n, UNDER] * (min(new, 0.0) ** 2 - min(old, 0.0) ** 2)
    above = below = zero
    for i in range(count):
        n = entries[i]
        before = records[n, EXCESS]
        after = before + scale * doses[i]
        records[n, EXCESS] = after
        was, now = max(before, zero), max(after, zero)
        above += records[n, OVER] * (now - was) * (now + was)
        was, now = before - was, after - now
        below += records[n, UNDER] * (now - was) * (now + was)
    for o in range(len(sums)):
        if terms.forms[o] == _LINEAR_EUD and mu < 0:
            sums[o, 1] = _greatest(records, terms.starts[o], terms.starts[o + 1])
    return float(total + above + below + _other_costs(terms, sums))
