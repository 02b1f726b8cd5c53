"""What lies on the way of a beam that the dose engine does not see, or sees badly."""

from dataclasses import dataclass, replace

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, Vector
from tpsengine.dose.pencil_beam.view import beam_frame
from tpsengine.dose.photons.view import photon_frame
from tpsengine.geometry.frames import BeamFrame
from tpsengine.geometry.grid import Volume, vector
from tpsengine.geometry.outline import SKIN_HU
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import pencil_at
from tpsengine.machines.linacs.model import Linac
from tpsengine.parallel import kernel
from tpsengine.patient.model import Patient
from tpsengine.plans.ions import Beam, IonPlan, Layer
from tpsengine.plans.photons import PhotonBeam, PhotonPlan

_TISSUE = 0.1  # relative stopping power
_AIR_HU = -900
_RAYS, _REACH_MM = 100, 600
_LUNG_POWERS, _LUNG_MM = (0.07, 0.55), 20  # the edges of skin and cavities add up to less
_SECTOR_DEG = 20.0  # of a photon arc, whose rays are traced together
_BESIDE_MM = 5.0  # about a spot's width


@dataclass(frozen=True)
class Path:
    """Each figure is a mean over the beam's meterset."""

    cut_off: float  # the share that enters through an end of the CT or a cut end of the outline
    missing: float  # the share that meets no matter
    ignored_mm: float  # of water, roughly, that the CT shows on the way but that counts as air
    lung: float  # the share that passes more than _LUNG_MM of lung before it stops
    metal: float = 0.0  # the share that passes through or close by metal before it stops
    metal_mm: Vector = (0.0, 0.0, 0.0)  # the place in that metal which most of it passes


def beam_paths(
    patient: Patient, ct: Volume, machine: Machine | Linac, plan: IonPlan | PhotonPlan
) -> list[Path]:
    match plan, machine:
        case IonPlan(), Machine():
            return [_ion_path(patient, ct, machine, beam) for beam in plan.beams]
        case PhotonPlan(), Linac():
            return [_photon_path(patient, ct, machine, beam) for beam in plan.beams]
    raise TypeError("The plan is not for this kind of machine.")


def _ion_path(patient: Patient, ct: Volume, machine: Machine, beam: Beam) -> Path:
    counts = [len(layer.metersets) for layer in beam.layers]
    cumulative = np.cumsum(np.concatenate([layer.metersets for layer in beam.layers]))
    chosen = np.searchsorted(cumulative, np.linspace(0, cumulative[-1], _RAYS + 2)[1:-1])
    positions = np.concatenate([layer.positions_mm for layer in beam.layers])[chosen]
    ranges = np.repeat([_range_mm(machine, beam, layer) for layer in beam.layers], counts)[chosen]
    path = _path(patient, ct, beam_frame(beam.aim, machine), positions, ranges)
    if not len(patient.metal_mm):
        return path
    share, place_mm = _through_metal(patient, machine, beam)
    return replace(path, metal=share, metal_mm=place_mm)


def _photon_path(patient: Patient, ct: Volume, linac: Linac, beam: PhotonBeam) -> Path:
    corners, mu, angles = beam.rectangles()
    if not len(corners):  # all its dose comes through closed leaves
        return Path(cut_off=0.0, missing=0.0, ignored_mm=0.0, lung=0.0)
    x0, x1, y0, y1 = corners.T
    cumulative = np.cumsum(mu * (x1 - x0) * (y1 - y0))
    chosen = np.searchsorted(cumulative, np.linspace(0, cumulative[-1], _RAYS + 2)[1:-1])
    shares = np.arange(_RAYS)[:, None] * [0.618, 0.755] % 1
    positions = corners[chosen, ::2] + shares * (corners[chosen, 1::2] - corners[chosen, ::2])
    if beam.is_arc:
        angles = _SECTOR_DEG * np.round(angles / _SECTOR_DEG)
    paths, found = [], np.unique(angles[chosen], return_counts=True)
    for angle, count in zip(*found, strict=True):
        frame = photon_frame(replace(beam.aim, gantry_deg=angle), linac, beam.leaves_deg)
        own = positions[angles[chosen] == angle]
        path = _path(patient, ct, frame, own, np.full(count, np.inf))
        paths.append((path.cut_off, path.missing, path.ignored_mm, path.lung))
    return Path(*np.average(paths, axis=0, weights=found[1]).tolist())


def _path(
    patient: Patient, ct: Volume, frame: BeamFrame, positions: FloatArray, ranges: FloatArray
) -> Path:
    points, directions = frame.rays(*positions.T)
    steps = points + np.arange(-_REACH_MM, _REACH_MM)[:, None, None] * directions
    power, scanned = (_nearest(one, steps, 0) for one in (patient.stopping_power, patient.from_ct))
    inside, hu = np.logical_or.accumulate(power > _TISSUE), _nearest(ct, steps, -1000)
    on_the_way = (np.cumsum(power, axis=0) < ranges) & np.logical_or.accumulate(scanned[::-1] > 0)[
        ::-1
    ]
    unseen = on_the_way & (power == 0) & (scanned == 0) & (hu > _AIR_HU)
    ignored = np.where(unseen, 1 + np.minimum(hu, hu / 2) / 1000, 0)
    entries = steps[(scanned > _TISSUE).argmax(axis=0), np.arange(len(positions))]
    truncated = _at_the_rim(ct, entries) & (scanned > _TISSUE).any(axis=0)
    # A couch's foam is as light, but lies outside the body.
    light = (power > _LUNG_POWERS[0]) & (power < _LUNG_POWERS[1]) & on_the_way
    light &= _nearest(patient.volume(patient.inside.astype(np.float32)), steps, 0) > 0
    return Path(
        lung=float(np.mean(light.sum(axis=0) > _LUNG_MM)),
        cut_off=float((cut_off(patient, frame, positions) | truncated).mean()),
        missing=float(1 - inside[-1].mean()),
        ignored_mm=float(ignored.sum(axis=0).mean()),
    )


def _range_mm(machine: Machine, beam: Beam, layer: Layer) -> float:
    shifter_mm = beam.aim.shifter.shifter.wet_mm if beam.aim.shifter else 0.0
    return pencil_at(machine, layer.energy_mev).range_mm - shifter_mm


def _at_the_rim(ct: Volume, points_mm: FloatArray) -> BoolArray:
    """Which lie close to where tissue meets the side of the image, or its round field of view."""
    low, high = (corner[:2] for corner in ct.grid.bounds_mm)
    middle, half, pixel = (low + high) / 2, (high - low) / 2, max(ct.grid.spacing_mm[:2])
    offsets, radius = points_mm[:, :2] - middle, float(half.min())
    reached = np.abs(offsets / half).max(axis=1)  # 1 at the rim
    x, y = (ct.grid.axis_mm(axis) - middle[axis] for axis in (0, 1))
    corners = ct.values[:: max(len(ct.values) // 3, 1), np.hypot(x, y[:, None]) > radius + pixel]
    if np.ptp(half) < pixel and (corners < _AIR_HU).all():
        reached = np.hypot(*offsets.T) / radius
    on_rim = middle + offsets / np.maximum(reached, 1e-6)[:, None] * (1 - 0.75 * pixel / radius)
    tissue = _nearest(ct, np.column_stack([on_rim, points_mm[:, 2]]), -1000) > SKIN_HU
    return np.asarray(tissue & (reached > 1 - (2.5 * pixel + 1) / radius))


def _through_metal(patient: Patient, machine: Machine, beam: Beam) -> tuple[float, Vector]:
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
    passing = np.zeros(len(near))  # the meterset that has each as its nearest metal
    for layer in beam.layers:
        reached = depths < _range_mm(machine, beam, layer)
        if reached.any():
            metal = KDTree(np.column_stack([u[near], v[near]])[reached])
            apart_mm, nearest = metal.query(layer.positions_mm)
            metersets = np.where(apart_mm < _BESIDE_MM, layer.metersets, 0)
            np.add.at(passing, np.flatnonzero(near)[reached][nearest], metersets)
    share = passing.sum() / sum(layer.metersets.sum() for layer in beam.layers)
    return float(share), vector(patient.metal_mm[passing.argmax()])


def cut_off(patient: Patient, frame: BeamFrame, positions_mm: FloatArray) -> BoolArray:
    """Which rays meet tissue in the very first known voxel on their way."""
    points, directions = frame.rays(*positions_mm.T)
    directions = np.where(np.abs(directions) < 1e-12, 1e-12, directions)
    entry = np.minimum(*((face - points) / directions for face in patient.known.bounds_mm))
    first = points + (entry.max(axis=1)[:, None] + 1e-3) * directions
    return _nearest(patient.from_ct, first, 0) > _TISSUE


def _nearest(volume: Volume, points_mm: FloatArray, outside: float) -> FloatArray:
    corner, spacing = volume.grid.bounds_mm[0], np.array(volume.grid.spacing_mm)
    points = np.ascontiguousarray(points_mm, np.float64).reshape(-1, 3)
    values = np.ascontiguousarray(volume.values, np.float32)
    return _look_up(values, points, corner, spacing, float(outside)).reshape(points_mm.shape[:-1])


@kernel
def _look_up(
    values: FloatArray, points: FloatArray, corner: FloatArray, spacing: FloatArray, outside: float
) -> FloatArray:
    found, (nz, ny, nx) = np.empty(len(points), np.float32), values.shape
    for n in range(len(points)):
        x, y = (points[n, 0] - corner[0]) / spacing[0], (points[n, 1] - corner[1]) / spacing[1]
        z = (points[n, 2] - corner[2]) / spacing[2]
        inside = 0 <= x < nx and 0 <= y < ny and 0 <= z < nz
        found[n] = values[int(z), int(y), int(x)] if inside else outside
    return found
