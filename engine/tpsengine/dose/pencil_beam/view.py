"""The patient's voxels as one beam sees them.

Rays are traced once, on a lattice. The protons that reach a voxel have not all followed its ray:
they scattered in from beside it, through other tissue. So the depth's first three moments diffuse
sideways from plane to plane as fast as protons do, and each voxel gets the two depths and shares
that match them. Behind the edge of a bone this gives the two ranges that are really there.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.errors import InputError
from tpsengine.geometry.frames import BeamFrame
from tpsengine.geometry.raytrace import trace
from tpsengine.machines.ions import water
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.particles import Particle
from tpsengine.parallel import kernel
from tpsengine.patient.model import Patient
from tpsengine.patient.scattering import metal_in_view, tissue_scattering
from tpsengine.plans.aim import Aim

_WIDEST_LATTICE_MM = 2.0
_SPREAD_PER_DEPTH = 0.02  # a proton's sideways travel over its range, one standard deviation
_TYPICAL_RANGE_LEFT_MM = 60.0  # behind a range shifter

Window = tuple[FloatArray, FloatArray]
"""The least and the greatest (u, v)."""


@dataclass(frozen=True, eq=False)
class View:
    """The voxels within a window. Each array has one value for each, in its last axis."""

    voxels: IntArray  # positions in `Patient.voxels`
    fan_mm: FloatArray  # (3, n): u, v and z
    depths_mm: FloatArray  # (2, n), water-equivalent
    share: FloatArray  # of the first depth
    lever: FloatArray  # variance of scattering along this path, over that at its depth in water
    # (2, n): the metal upstream, as its excess of scattering times its distance squared in mm³,
    # and the water-equivalent depth at which it lies. (0, n) if no ray meets any.
    metal: FloatArray

    @property
    def mean_depth_mm(self) -> FloatArray:
        return np.asarray(self.share * self.depths_mm[0] + (1 - self.share) * self.depths_mm[1])

    def select(self, which: IntArray) -> "View":
        return View(
            self.voxels[which],
            self.fan_mm.take(which, axis=1),
            self.depths_mm.take(which, axis=1),
            self.share[which],
            self.lever[which],
            self.metal.take(which, axis=1),
        )


def beam_frame(aim: Aim, machine: Machine) -> BeamFrame:
    axes = aim.axes()
    if aim.half_turned:
        axes[:2] *= -1
    return BeamFrame(axes, aim.isocenter_mm, machine.source_distances_mm)


def view_patient(patient: Patient, machine: Machine, aim: Aim, window: Window) -> View:
    """Trace a beam through the part of the patient that lies in a window."""
    frame = beam_frame(aim, machine)
    corners = np.array(list(product(*zip(*patient.stopping_power.grid.bounds_mm, strict=True))))
    corner_z = (corners - aim.isocenter_mm) @ frame.axes[2]
    if corner_z.min() < -0.9 * min(machine.source_distances_mm):
        raise InputError(
            f"The source of the beam at gantry {aim.gantry_deg:g}° would lie inside the patient. "
            "Check its isocentre and the machine's source distances."
        )
    fan = frame.to_fan(patient.centres_mm)
    (u0, v0), (u1, v1) = window
    voxels = np.flatnonzero((fan[0] >= u0) & (fan[0] <= u1) & (fan[1] >= v0) & (fan[1] <= v1))
    fan = fan.take(voxels, axis=1)
    result, metal = np.empty((4, len(voxels)), np.float32), np.empty((0, len(voxels)), np.float32)
    if not len(voxels):
        return View(voxels, fan, result[:2], result[2], result[3], metal)

    # The lattice is tied to the isocentre, so that the window does not move its rays.
    step = float(min(_WIDEST_LATTICE_MM, *patient.grid.spacing_mm))
    low = np.floor(np.append(fan[:2].min(axis=1), min(corner_z.min(), fan[2].min())) / step) - 1
    nu, nv, planes = (int(n) for n in np.floor(fan.max(axis=1) / step) - low + 3)
    v, u = np.meshgrid(
        step * (low[1] + np.arange(nv)), step * (low[0] + np.arange(nu)), indexing="ij"
    )
    rays, first = frame.rays(u.ravel(), v.ravel()), step * low[2]
    depths = trace(patient.stopping_power, *rays, first, step, planes).reshape(planes, nv, nu)

    place, order = _on_lattice(fan, np.float32(step), low.astype(np.float32), planes)
    spread = _spread_variance(aim, machine.particle)
    _march(depths, step, spread, place, order, result)
    if patient.metal_excess:
        metal = metal_in_view(patient.metal_excess, rays, first, step, depths, place)
    if machine.air_path_mm:
        air = np.maximum(machine.air_path_mm + fan[2] - result[0], 0)
        result[:2] += water.AIR_STOPPING_POWER * air
    return View(voxels, fan, result[:2], result[2], result[3], metal)


def _spread_variance(aim: Aim, particle: Particle) -> float:
    """The variance of sideways travel, over the depth squared."""
    # Over one range, a heavier ion strays less by about the root of its mass.
    variance = _SPREAD_PER_DEPTH**2 / particle.mass_number
    if aim.shifter is None:
        return variance
    shifter = aim.shifter.shifter
    energy = float(water.energy_mev(shifter.wet_mm + _TYPICAL_RANGE_LEFT_MM, particle))
    angle = water.scattering_moments(energy, np.linspace(0, shifter.wet_mm, 50), particle)[0]
    # Half: the ions that reach one point of a spot share part of their direction.
    return variance + shifter.scattering * float(angle[-1]) / 2


@kernel
def _on_lattice(
    fan: FloatArray, step: np.float32, low: FloatArray, planes: int
) -> tuple[FloatArray, IntArray]:
    """The voxels' places in steps from the lattice's corner, and their order by plane."""
    count = fan.shape[1]
    place, order = np.empty((3, count), np.float32), np.empty(count, np.uint32)
    for axis in range(3):
        for n in range(count):
            place[axis, n] = fan[axis, n] / step - low[axis]
    firsts = np.zeros(planes + 1, np.uint32)
    for n in range(count):
        firsts[int(place[2, n]) + 1] += 1
    for k in range(planes):
        firsts[k + 1] += firsts[k]
    for n in range(count):
        k = int(place[2, n])
        order[firsts[k]] = n
        firsts[k] += 1
    return place, order


@kernel
def _march(
    depths: FloatArray,
    step: float,
    spread: float,
    place: FloatArray,
    order: IntArray,
    result: FloatArray,
) -> None:
    """Carry the moments from plane to plane, and sample the voxels between each two."""
    planes, nv, nu = depths.shape
    before, after = np.zeros((4, nv, nu)), np.zeros((4, nv, nu))  # 3 raw moments, and the lever
    scatter = np.zeros((3, nv * nu))  # Fermi-Eyges moments of a constant scattering power
    before[3] = 1.0
    done = 0
    for k in range(planes - 1):
        _advance(depths[k], depths[k + 1], step, spread, before, after, scatter)
        while done < len(order) and int(place[2, order[done]]) == k:
            n = order[done]
            i, j = int(place[0, n]), int(place[1, n])
            fu, fv, fz = place[0, n] - i, place[1, n] - j, place[2, n] - k
            mean = variance = third = lever = 0.0
            for corner in range(8):
                a, b = corner & 1, (corner >> 1) & 1
                weight = (fu if a else 1 - fu) * (fv if b else 1 - fv)
                weight *= fz if corner >> 2 else 1 - fz
                plane = after if corner >> 2 else before
                m1, m2, m3 = plane[0, j + b, i + a], plane[1, j + b, i + a], plane[2, j + b, i + a]
                mean += weight * m1
                variance += weight * (m2 - m1 * m1)
                third += weight * (m3 - 3 * m1 * m2 + 2 * m1 * m1 * m1)
                lever += weight * plane[3, j + b, i + a]
            # Two-point Gauss quadrature: the roots of x² - (third / variance) x - variance.
            variance = max(variance, 1e-4)
            middle = third / (2 * variance)
            half = np.sqrt(middle * middle + variance)
            result[0, n] = max(mean + middle - half, 0.0)
            result[1, n] = max(mean + middle + half, 0.0)
            result[2, n] = (half + middle) / (2 * half)
            result[3, n] = lever
            done += 1
        before, after = after, before


@kernel
def _advance(
    upper: FloatArray,
    lower: FloatArray,
    step: float,
    spread: float,
    before: FloatArray,
    after: FloatArray,
    scatter: FloatArray,
) -> None:
    """One plane's diffusion, then its tissue. Each loop is simple enough to vectorise."""
    nv, nu = upper.shape
    per_depth = (
        spread / step
    )  # the variance spread * depth² grows by 2 * spread * depth for each mm
    for m in range(3):
        for j in range(nv):
            row, depth, new = before[m, j], before[0, j], after[m, j]
            up, down = before[m, max(j - 1, 0)], before[m, min(j + 1, nv - 1)]
            for i in range(nu - 2):
                around = up[i + 1] + down[i + 1] + row[i] + row[i + 2] - 4 * row[i + 1]
                new[i + 1] = row[i + 1] + min(per_depth * depth[i + 1], 0.2) * around
            for i, beside in ((0, 1), (nu - 1, nu - 2)):
                around = up[i] + down[i] + row[beside] - 3 * row[i]
                new[i] = row[i] + min(per_depth * depth[i], 0.2) * around
    entering, leaving = upper.ravel(), lower.ravel()
    m1, m2, m3, lever = after[0].ravel(), after[1].ravel(), after[2].ravel(), after[3].ravel()
    angle, covariance, width = scatter[0], scatter[1], scatter[2]
    for n in range(nv * nu):
        gain = np.float64(leaving[n]) - entering[n]
        m3[n] += gain * (3 * m2[n] + gain * (3 * m1[n] + gain))
        m2[n] += gain * (2 * m1[n] + gain)
        m1[n] += gain
    for n in range(nv * nu):
        deep = np.float64(leaving[n])
        gain = deep - entering[n]
        power = gain * tissue_scattering(gain / step, 1.0)
        width[n] += step * (2 * covariance[n] + step * (angle[n] + power / 3))
        covariance[n] += step * (angle[n] + power / 2)
        angle[n] += power
        lever[n] = min((3 * width[n] + 1) / (deep * deep * deep + 1), 25.0)
