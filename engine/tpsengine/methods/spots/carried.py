"""An earlier plan's metersets, carried onto a new lattice of spots."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.errors import InputError
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import listed_peaks
from tpsengine.plans.aim import Aim
from tpsengine.plans.candidates import Candidates
from tpsengine.plans.ions import Beam, IonPlan

_SAME_DEG, _SAME_MM = 0.05, 0.5


def carried_metersets(
    earlier: IonPlan, candidates: Sequence[Candidates], machine: Machine
) -> FloatArray:
    """Each spot shares its MU among the lattice points round its peak, if its beam is still there.

    Spots that the new target no longer needs are lost.
    """
    found = np.concatenate([_on_lattice(earlier.beams, one, machine) for one in candidates])
    if not found.any():
        raise InputError(
            "No spot of the previous plan lies in a beam of this one. Take its beams with "
            '"previous: {beams: true}", or leave out "previous.spots".'
        )
    return found


def _on_lattice(beams: Sequence[Beam], lattice: Candidates, machine: Machine) -> FloatArray:
    total = np.zeros(lattice.used.shape)
    depths_mm = _depths_mm(lattice.energies_mev, lattice.aim, machine)
    for beam in (one for one in beams if _is_same(one.aim, lattice.aim)):
        for layer in beam.layers:
            x_mm, y_mm = layer.positions_mm.T * (-1 if lattice.aim.half_turned else 1)
            depth_mm = _depths_mm(np.full(len(x_mm), layer.energy_mev), beam.aim, machine)
            axes = (-depth_mm, -depths_mm), (y_mm, lattice.y_mm), (x_mm, lattice.x_mm)
            for (k, a), (j, b), (i, c) in product(*(_neighbours(*axis) for axis in axes)):
                np.add.at(total, (k, j, i), a * b * c * layer.metersets)
    return np.asarray(total[lattice.used])


def _is_same(a: Aim, b: Aim) -> bool:
    turns = np.array([a.gantry_deg - b.gantry_deg, a.couch_deg - b.couch_deg])
    apart_mm = np.linalg.norm(np.subtract(a.isocenter_mm, b.isocenter_mm))
    return bool(np.abs((turns + 180) % 360 - 180).max() < _SAME_DEG and apart_mm < _SAME_MM)


def _depths_mm(energies_mev: FloatArray, aim: Aim, machine: Machine) -> FloatArray:
    shifted_mm = aim.shifter.shifter.wet_mm if aim.shifter else 0.0
    return np.interp(energies_mev, *listed_peaks(machine)) - shifted_mm


def _neighbours(places: FloatArray, axis: FloatArray) -> list[tuple[IntArray, FloatArray]]:
    """The points of a rising axis on each side, and their shares. Beyond it these fade to 0."""
    step = float(np.diff(axis).mean()) if len(axis) > 1 else 5.0
    padded = np.concatenate([[axis[0] - step], axis, [axis[-1] + step]])
    at = np.interp(places, padded, np.arange(-1.0, len(axis) + 1))
    below = np.floor(at).astype(np.int64)
    return [
        (index.clip(0, len(axis) - 1), share * ((index >= 0) & (index < len(axis))))
        for index, share in ((below, 1 - (at - below)), (below + 1, at - below))
    ]
