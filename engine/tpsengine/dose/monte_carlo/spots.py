"""The spots of several beams, ready to be simulated in any mix."""

from collections.abc import Sequence

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.monte_carlo.physics import proton_physics
from tpsengine.dose.monte_carlo.source import require_clear_shifter, source_of
from tpsengine.dose.monte_carlo.transport import shoot
from tpsengine.dose.monte_carlo.world import gy_per_mev, world_of
from tpsengine.machines.ions.model import Machine
from tpsengine.patient.model import Patient
from tpsengine.plans.ions import Beam

_BAND_MM = 10.0
_NO_FIELDS = np.zeros((0, 2), np.float32)


class Spots:
    """In the order of the beams and their layers. Each beam has its own patient's matter."""

    def __init__(
        self,
        patients: Sequence[Patient],
        machine: Machine,
        beams: Sequence[Beam],
        power_scale: float = 1.0,
    ) -> None:
        used = [pair for pair in zip(patients, beams, strict=True) if pair[1].layers]
        for patient, beam in used:
            require_clear_shifter(patient, machine, beam)
        worlds = {patient: world_of(patient, power_scale) for patient in set(patients)}
        sources = [source_of(beam, machine, worlds[patient]) for patient, beam in used]
        self.protons_per_mu = np.concatenate([source.protons_per_mu for source in sources])
        self._beams, first = [], 0
        for (patient, _), source in zip(used, sources, strict=True):
            # Spots that share their voxels follow each other, whatever their energy, so that those
            # voxels stay in the processor's cache.
            x, y = source.positions_mm.T
            order = np.lexsort((x, y // _BAND_MM))
            ordered = source._replace(
                layer_of=source.layer_of[order], positions_mm=source.positions_mm[order]
            )
            self._beams.append((worlds[patient], ordered, first + order))
            first += len(order)
        self.order = np.concatenate([own for *_, own in self._beams])  # in which they are simulated
        self.gy_per_mev, self._size = gy_per_mev(patients[0]), patients[0].grid.size

    def shoot(
        self,
        counts: IntArray,
        state: IntArray,
        weights: FloatArray | None = None,
        fields: FloatArray = _NO_FIELDS,
    ) -> tuple[FloatArray, FloatArray]:
        """As `transport.shoot`. Gives a new tally over the whole dose grid, and the scores."""
        tally = np.zeros((self._size, 2), np.float32)
        weights = np.ones(len(counts)) if weights is None else weights
        physics, scores = proton_physics(), np.empty((len(counts), 2))
        for world, source, own in self._beams:
            scores[own] = shoot(
                physics, world, source, counts[own], weights[own], state, tally, fields
            )
        return tally, scores


def dealt(shares: FloatArray, count: int, offset: float) -> IntArray:
    """Whole numbers that sum to `count`, and follow `shares` in the mean over offsets in [0, 1)."""
    reached = np.cumsum(shares)
    if not 0 < reached[-1] < np.inf:
        raise ValueError(f"Protons cannot be dealt to spots whose shares sum to {reached[-1]}.")
    whole: IntArray = np.floor(count * (reached / reached[-1]) + offset).astype(np.int64)
    return np.diff(whole, prepend=0)
