"""Nuclear collisions, and the stack of protons that wait to be followed."""

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.monte_carlo.chance import turned, uniform
from tpsengine.dose.monte_carlo.physics import STEP_MM, Physics
from tpsengine.machines.ions.bragg import (
    BINDING_MEV,
    DIFFRACTION_PER_MEV2,
    LOCAL_SHARE,
    PROTON_SHARE,
    SOFTNESS,
)
from tpsengine.machines.particles import PROTON
from tpsengine.parallel import inlined

STACK = 512  # rows. One more holds the proton that collides.
# A row has the place, the direction, the residual range, the weight, pv² at the proton's birth,
# its primary's spot, and whether it is in the range shifter.
X, Y, Z, U, V, W, RANGE, WEIGHT, BORN, SPOT, IN_SHIFTER, COLUMNS = range(12)
_MASS_MEV = PROTON.mass_mev
_LEAST_MM = 0.05  # of range, below which a secondary stops on the spot


@inlined
def collide(physics: Physics, state: IntArray, stack: FloatArray, top: int) -> tuple[int, float]:
    """Push what leaves the collision of the proton in the last row.

    Gives the stack's new height, and the MeV that stay on the spot.
    """
    now, chance = int(stack[STACK, RANGE] / STEP_MM), uniform(state)
    energy, turn = physics.losses[now, 0], 2 * np.pi * uniform(state)
    if chance > physics.branches[now, 1] and top < STACK:  # elastic on oxygen
        # The angle lies within the diffraction peak.
        variance = min(1 / (2 * DIFFRACTION_PER_MEV2 * energy * (energy + 2 * _MASS_MEV)), 0.1)
        _push(stack, top, np.sqrt(-2 * variance * np.log(uniform(state))), turn, 1.0)
        return top + 1, 0.0
    on_hydrogen, first = chance < physics.branches[now, 0], uniform(state)
    free = max(1 - BINDING_MEV / energy, 0.0) / (1 - BINDING_MEV / 150)
    local = 0.0 if on_hydrogen else LOCAL_SHARE * energy
    for n in range(2):
        # Hydrogen shares the energy between two protons. Of oxygen's, a slow one and a fast one
        # each stand for half of their energy, with weights.
        share = (first if n else 1 - first) if on_hydrogen else ((n + first) / 2) ** SOFTNESS
        count = 1.0 if on_hydrogen else PROTON_SHARE * free / (2 * share)
        range_mm = physics.ranges_mm[int(10 * share * energy + 0.5)]
        if range_mm < _LEAST_MM or top == STACK:
            local += count * share * energy
        elif count > 0:
            ahead = np.sqrt(share * (energy + 2 * _MASS_MEV) / (share * energy + 2 * _MASS_MEV))
            _push(stack, top, np.sqrt(max(1 - ahead**2, 0.0)) * (1 - 2 * n), turn, ahead)
            stack[top, RANGE] = range_mm
            stack[top, WEIGHT] *= count
            stack[top, BORN] = physics.spreads[int(range_mm / STEP_MM), 1]
            top += 1
    return top, local


@inlined
def _push(stack: FloatArray, top: int, aside: float, turn: float, ahead: float) -> None:
    """The colliding proton, in another direction."""
    for column in range(COLUMNS):
        stack[top, column] = stack[STACK, column]
    a, b = aside * np.cos(turn), aside * np.sin(turn)
    u, v, w = turned(stack[top, U], stack[top, V], stack[top, W], a, b, ahead)
    stack[top, U], stack[top, V], stack[top, W] = u, v, w
