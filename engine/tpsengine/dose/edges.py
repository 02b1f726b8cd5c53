"""What lies on the way of a beam that the dose engine does not see, or sees badly."""

from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.dose.patient import Patient
from tpsengine.dose.view import beam_frame
from tpsengine.geometry.grid import Volume
from tpsengine.machines.model import Machine
from tpsengine.machines.pencil import pencil_at
from tpsengine.plan import Aim, Beam

_TISSUE = 0.1  # relative stopping power
_AIR_HU = -900
_RAYS, _REACH_MM = 100, 600
_BESIDE_MM = 5.0  # about a spot's width


@dataclass(frozen=True)
class Path:
    """Each figure is a mean over the beam's meterset."""

    cut_off: float  # the share that enters through an end of the CT or a cut end of the outline
    missing: float  # the share that meets no matter
    ignored_mm: float  # of water, roughly, that the CT shows upstream of all matter
    metal: float  # the share that passes through or close by metal before it stops


def beam_path(patient: Patient, ct: Volume, machine: Machine, beam: Beam) -> Path:
    positions = np.concatenate([layer.positions_mm for layer in beam.layers])
    cumulative = np.cumsum(np.concatenate([layer.metersets for layer in beam.layers]))
    positions = positions[
        np.searchsorted(cumulative, np.linspace(0, cumulative[-1], _RAYS + 2)[1:-1])
    ]
    points, directions = beam_frame(beam.aim, machine).rays(*positions.T)
    steps = points + np.arange(-_REACH_MM, _REACH_MM)[:, None, None] * directions
    inside = np.logical_or.accumulate(_nearest(patient.stopping_power, steps, 0) > _TISSUE)
    hu = _nearest(ct, steps, -1000)
    ignored = np.where(~inside & inside[-1] & (hu > _AIR_HU), 1 + np.minimum(hu, hu / 2) / 1000, 0)
    return Path(
        cut_off=float(cut_off(patient, machine, beam.aim, positions).mean()),
        missing=float(1 - inside[-1].mean()),
        ignored_mm=float(ignored.sum(axis=0).mean()),
        metal=_through_metal(patient, machine, beam) if len(patient.metal_mm) else 0.0,
    )


def _through_metal(patient: Patient, machine: Machine, beam: Beam) -> float:
    from scipy.spatial import KDTree

    frame = beam_frame(beam.aim, machine)
    u, v, z = frame.to_fan(patient.metal_mm)
    spots = KDTree(np.concatenate([layer.positions_mm for layer in beam.layers]))
    near = np.isfinite(spots.query(np.column_stack([u, v]), distance_upper_bound=_BESIDE_MM)[0])
    points, directions = frame.rays(u[near], v[near])
    upstream = z[near] - np.arange(1, _REACH_MM, 2.0)[:, None]
    depths = 2 * _nearest(patient.stopping_power, points + upstream[..., None] * directions, 0).sum(
        0
    )
    shifter_mm, share = beam.aim.shifter.shifter.wet_mm if beam.aim.shifter else 0.0, 0.0
    for layer in beam.layers:
        reached = depths < pencil_at(machine, layer.energy_mev).range_mm - shifter_mm
        if reached.any():
            metal = KDTree(np.column_stack([u[near], v[near]])[reached])
            share += layer.metersets[metal.query(layer.positions_mm)[0] < _BESIDE_MM].sum()
    return float(share / sum(layer.metersets.sum() for layer in beam.layers))


def cut_off(patient: Patient, machine: Machine, aim: Aim, positions_mm: FloatArray) -> BoolArray:
    """Which spots meet tissue in the very first known voxel on their way."""
    points, directions = beam_frame(aim, machine).rays(*positions_mm.T)
    directions = np.where(np.abs(directions) < 1e-12, 1e-12, directions)
    entry = np.minimum(*((face - points) / directions for face in patient.known.bounds_mm))
    first = points + (entry.max(axis=1)[:, None] + 1e-3) * directions
    return _nearest(patient.from_ct, first, 0) > _TISSUE


def _nearest(volume: Volume, points_mm: FloatArray, outside: float) -> FloatArray:
    index = np.floor((points_mm - volume.grid.bounds_mm[0]) / volume.grid.spacing_mm)[..., ::-1]
    inside = ((index >= 0) & (index < volume.grid.shape)).all(axis=-1)
    values = np.full(inside.shape, outside, np.float32)
    values[inside] = volume.values[tuple(index[inside].astype(int).T)]
    return values
