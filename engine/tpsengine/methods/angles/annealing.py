"""The twelve searches of a paper on beam angles.

It is Dias et al., "Simulated annealing applied to IMRT beam angle optimization".
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

Angles = tuple[float, ...]
State = TypeVar("State")
_LEAST_RADIUS_DEG, _MOST_RADIUS_DEG = 3.0, 90.0
# The paper gives no counts. These are from Regis and Shoemaker, "Combining radial basis function
# surrogates and dynamic coordinate search in high-dimensional expensive black-box optimization".
_SUCCESSES, _LEAST_FAILURES = 3, 5
_DRAWS = 200


@dataclass(frozen=True)
class Variant:
    anneals: bool  # else it takes only improvements
    changes: int | None  # k. None: each angle changes with the temperature as its chance.
    uniform: bool = False  # else the steps are normal, with an adaptive radius


VARIANTS = dict(  # by their number in table 2
    enumerate(
        [
            *(Variant(anneals, k) for anneals in (True, False) for k in (1, 2, 5)),
            *(Variant(anneals, k, True) for anneals in (True, False) for k in (1, 2)),
            Variant(True, None),
            Variant(False, None),
        ],
        1,
    )
)


@dataclass(frozen=True, eq=False)
class Trial(Generic[State]):
    angles: Angles
    cost: float
    state: State  # from which the next optimisation starts


def temperature(iteration: int, iterations: int) -> float:
    """From 1 at the first iteration to 0 at the last."""
    return 1 - math.log(iteration) / math.log(iterations) if iterations > 1 else 0.0


def anneal(
    start: Trial[State],
    variant: Variant,
    iterations: int,
    allowed: Callable[[int, float], bool],
    assess: Callable[[Angles, Trial[State]], Trial[State]],
    random: np.random.Generator,
) -> Iterator[Trial[State]]:
    """Yields the best after each iteration. `allowed` takes a beam's index and an angle."""
    current = best = start
    count, streak = len(start.angles), 0  # of successes, or negative of failures
    radius = min(360 / (4 * count), _MOST_RADIUS_DEG)
    for iteration in range(1, iterations + 1):
        heat, angles = temperature(iteration, iterations), list(current.angles)
        if variant.changes:
            chosen = np.unique(random.integers(count, size=variant.changes))
        else:
            chosen = np.flatnonzero(random.random(count) < heat)
        for n in chosen.tolist() or [int(random.integers(count))]:
            angles[n] = draw(n, angles[n], None if variant.uniform else radius, allowed, random)
        trial = assess(tuple(angles), current)
        worse = (trial.cost - current.cost) / max(current.cost, 1e-300)
        if worse <= 0 or (
            variant.anneals and heat > 0 and random.random() < math.exp(-worse / heat)
        ):
            current = trial
        if trial.cost < best.cost:
            best, streak = trial, max(streak, 0) + 1
        else:
            streak = min(streak, 0) - 1
        if streak == _SUCCESSES:
            radius, streak = min(2 * radius, _MOST_RADIUS_DEG), 0
        elif -streak == max(count, _LEAST_FAILURES):
            radius, streak = max(radius / 2, _LEAST_RADIUS_DEG), 0
        yield best


def draw(
    beam: int,
    angle: float,
    radius_deg: float | None,
    allowed: Callable[[int, float], bool],
    random: np.random.Generator,
) -> float:
    """Another angle that is allowed, to the gantry's 0.1°. It is the same one if none turns up."""
    for _ in range(_DRAWS):
        step = random.uniform(0, 360) if radius_deg is None else random.normal(0, radius_deg)
        found = round((angle + step) % 360, 1) % 360
        if found != angle and allowed(beam, found):
            return found
    return angle
