"""Weighing beams that each have an operator of their own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.optimisation.cost import cost_and_slopes, stiffness, wanted_dose
from tpsengine.optimisation.descent import equalising_scales, minimise
from tpsengine.optimisation.objectives import Objective


@dataclass(frozen=True, eq=False)
class Field:
    """One beam's dose in the rows, as a linear function of its weights."""

    count: int
    forward: Callable[[FloatArray], FloatArray]
    adjoint: Callable[[FloatArray], FloatArray]
    roughness: Callable[[FloatArray], FloatArray] | None = None  # the slope of a quadratic penalty


@dataclass(frozen=True, eq=False)
class Weighed:
    field: Field
    weights: FloatArray
    curvatures: FloatArray  # of the cost in each weight, if all move together


def newcomers(
    fields: Sequence[Field], objectives: Sequence[Objective], present: FloatArray
) -> list[Weighed]:
    """With weights that give the targets about what the `present` dose lacks."""
    wanted = wanted_dose(objectives, len(present))
    lacking, stiff = (
        np.maximum(wanted - present, 0.02 * wanted),
        stiffness(objectives, len(present)),
    )
    coverages = [np.maximum(field.adjoint(np.sign(wanted)), 0) for field in fields]
    weights = [np.ones(field.count) for field in fields]
    doses = [field.forward(own) for field, own in zip(fields, weights, strict=True)]
    curvatures = [
        np.abs(2 * f.adjoint(stiff * dose)) for f, dose in zip(fields, doses, strict=True)
    ]
    for _ in range(3):
        dose = np.sum(doses, axis=0)
        shortfall = lacking / np.maximum(dose, 0.05 * dose.max())
        for own, field, coverage in zip(weights, fields, coverages, strict=True):
            own *= np.maximum(field.adjoint(shortfall), 0) / np.maximum(
                coverage, 1e-3 * coverage.max()
            )
        doses = [field.forward(own) for field, own in zip(fields, weights, strict=True)]
    return [Weighed(*own) for own in zip(fields, weights, curvatures, strict=True)]


def improve(
    beams: Sequence[Weighed],
    objectives: Sequence[Objective],
    iterations: int,
    on_iteration: Callable[[float], bool | None],
) -> tuple[list[Weighed], float]:
    """Descend on all their weights together. The cost includes their roughness."""
    splits = np.cumsum([beam.field.count for beam in beams])[:-1]
    scales = equalising_scales(np.concatenate([beam.curvatures for beam in beams]))
    levels = [float(beam.curvatures.mean()) for beam in beams]

    def evaluate(scaled: FloatArray) -> tuple[float, Callable[[], FloatArray]]:
        parts = list(zip(beams, np.split(scaled * scales, splits), levels, strict=True))
        dose = np.sum([beam.field.forward(own) for beam, own, _ in parts], axis=0)
        cost, slopes = cost_and_slopes(objectives, dose)
        rough = np.concatenate(
            [
                level * b.field.roughness(own) if b.field.roughness else 0 * own
                for b, own, level in parts
            ]
        )

        def gradient() -> FloatArray:
            narrow = slopes.astype(np.float32)
            return np.asarray(
                (np.concatenate([b.field.adjoint(narrow) for b in beams]) + rough) * scales
            )

        return cost + float(rough @ (scaled * scales)) / 2, gradient

    start = np.concatenate([beam.weights for beam in beams]) / scales
    best = minimise(evaluate, start, 0 * start, scales > 0, iterations, 1e-3, on_iteration)
    found = zip(beams, np.split(best * scales, splits), strict=True)
    return [Weighed(beam.field, own, beam.curvatures) for beam, own in found], evaluate(best)[0]
