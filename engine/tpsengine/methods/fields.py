"""Beams that each have an operator of their own, so that one can be swapped for another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.optimisation.cost import stiffness, wanted_dose
from tpsengine.optimisation.objectives import Objective
from tpsengine.optimisation.operators import SideBySide
from tpsengine.optimisation.start import even_weights
from tpsengine.optimisation.weights import Penalty

_START_PASSES = 3


@dataclass(frozen=True, eq=False)
class Field:
    """One beam's dose operator."""

    count: int  # of weights
    forward: Callable[[FloatArray], FloatArray]
    adjoint: Callable[[FloatArray], FloatArray]
    roughness: Callable[[FloatArray], FloatArray] | None = None  # the slope of a quadratic penalty


@dataclass(frozen=True, eq=False)
class Weighed:
    field: Field
    weights: FloatArray
    curvatures: FloatArray  # of the cost in each weight, if all move together


def together(fields: Sequence[Field]) -> SideBySide:
    return SideBySide(fields, [field.count for field in fields])


def newcomers(
    fields: Sequence[Field], objectives: Sequence[Objective], present_gy: FloatArray
) -> list[Weighed]:
    """With weights that give the targets about what the present dose lacks."""
    wanted, stiff = (find(objectives, len(present_gy)) for find in (wanted_dose, stiffness))
    operator, lacking = together(fields), np.maximum(wanted - present_gy, 0.02 * wanted)
    weights = operator.split(even_weights(operator, lacking, _START_PASSES))
    return [
        Weighed(field, own, np.abs(2 * field.adjoint(stiff * field.forward(np.ones(field.count)))))
        for field, own in zip(fields, weights, strict=True)
    ]


def roughness_of(beams: Sequence[Weighed]) -> Penalty | None:
    if not any(beam.field.roughness for beam in beams):
        return None
    split = together([beam.field for beam in beams]).split
    levels = [float(beam.curvatures.mean()) for beam in beams]

    def penalty(weights: FloatArray) -> tuple[float, FloatArray]:
        slopes = np.concatenate(
            [
                level * beam.field.roughness(own) if beam.field.roughness else 0 * own
                for beam, own, level in zip(beams, split(weights), levels, strict=True)
            ]
        )
        return float(slopes @ weights) / 2, slopes

    return penalty
