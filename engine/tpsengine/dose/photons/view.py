"""The patient's voxels as one photon beam sees them."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.errors import InputError
from tpsengine.geometry.frames import BeamFrame
from tpsengine.geometry.grid import Grid
from tpsengine.geometry.raytrace import trace
from tpsengine.machines.linacs.model import DEPTH_STEP_MM, Linac, Pencil
from tpsengine.parallel import kernel
from tpsengine.patient.model import Patient
from tpsengine.plans.aim import Aim

_SKIN_MM = 1.0  # of water


@dataclass(frozen=True, eq=False)
class PhotonView:
    places_mm: FloatArray  # (2, voxels): where each one's ray meets the isocentre plane
    doses: FloatArray  # (voxels, components), Gy for 1 MU
    weights: FloatArray  # (sigmas, components), at this beam's distance from the skin
    sigmas_mm: FloatArray

    def select(self, which: IntArray) -> "PhotonView":
        return replace(self, places_mm=self.places_mm.take(which, axis=1), doses=self.doses[which])


def photon_frame(aim: Aim, linac: Linac, collimator_deg: float = 0.0) -> BeamFrame:
    """In the collimator's axes, which turn anticlockwise as seen from the source."""
    axes = aim.axes()
    turn = np.radians(collimator_deg + 180 * aim.half_turned)
    axes[:2] = (
        np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]).round(12) @ axes[:2]
    )
    return BeamFrame(axes, aim.isocenter_mm, (linac.source_distance_mm, linac.source_distance_mm))


def require_clearance(grid: Grid, frame: BeamFrame) -> None:
    corners = np.array(list(product(*zip(*grid.bounds_mm, strict=True))))
    if ((corners - frame.isocenter_mm) @ frame.axes[2]).min() < -0.7 * frame.source_distances_mm[0]:
        raise InputError("The patient would reach into the linac's head. Check the isocentre.")


def view_photons(
    patient: Patient, pencil: Pencil, frame: BeamFrame, step_mm: float, density_scale: float = 1.0
) -> PhotonView:
    """Radiological depth is traced on a lattice of rays `step_mm` apart."""
    matter, distance = patient.stopping_power, frame.source_distances_mm[0]
    require_clearance(patient.grid, frame)
    fan = frame.to_fan(patient.centres_mm)
    low = np.floor(fan.min(axis=1) / step_mm) - 1
    nu, nv, planes = (int(n) for n in np.floor(fan.max(axis=1) / step_mm) - low + 3)
    v, u = np.meshgrid(
        *(step_mm * (low[a] + np.arange(n)) for a, n in ((1, nv), (0, nu))), indexing="ij"
    )
    depths = trace(matter, *frame.rays(u.ravel(), v.ravel()), step_mm * low[2], step_mm, planes)
    doses = _doses(
        depths.reshape(planes, nv, nu),
        fan,
        low,
        float(step_mm),
        distance,
        pencil.depth_doses,
        density_scale / DEPTH_STEP_MM,
    )
    on_axis = trace(matter, *frame.rays(np.zeros(1), np.zeros(1)), -distance, 1, int(2 * distance))
    skin_mm = float(np.argmax(on_axis > _SKIN_MM)) or distance
    if len(pencil.profile) > 1:
        doses *= np.interp(np.hypot(*fan[:2]), *np.array(pencil.profile).T)[:, None].astype(
            np.float32
        )
    weights = pencil.weights_at(skin_mm).astype(np.float32)
    return PhotonView(fan[:2], doses, weights, pencil.sigmas_mm)


@kernel
def _doses(
    depths: FloatArray,
    fan: FloatArray,
    low: FloatArray,
    step: float,
    distance: float,
    table: FloatArray,
    rows_per_mm: float,
) -> FloatArray:
    doses = np.empty((fan.shape[1], table.shape[1]), np.float32)
    for n in range(len(doses)):
        u, v, z = fan[0, n] / step - low[0], fan[1, n] / step - low[1], fan[2, n] / step - low[2]
        i, j, k, depth = int(u), int(v), int(z), 0.0
        for corner in range(8):
            a, b, c = corner & 1, (corner >> 1) & 1, corner >> 2
            weight = (u - i if a else 1 + i - u) * (v - j if b else 1 + j - v)
            depth += weight * (z - k if c else 1 + k - z) * depths[k + c, j + b, i + a]
        place = min(max(depth * rows_per_mm, 0.0), len(table) - 1.001)
        row, along = int(place), 1 + fan[2, n] / distance
        inverse_square = 1 / (along**2 * (1 + (fan[0, n] ** 2 + fan[1, n] ** 2) / distance**2))
        for part in range(table.shape[1]):
            dose = table[row, part] + (place - row) * (table[row + 1, part] - table[row, part])
            doses[n, part] = dose * inverse_square
    return doses
