"""Candidate spots: a lattice of Bragg peaks over the target and a margin."""

import math
from collections.abc import Sequence

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray
from tpsengine.dose.pencil_beam.profile import spot_profile
from tpsengine.errors import TooLargeError
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import Pencil, listed_peaks, pencil_at
from tpsengine.methods.problem import SpotSettings
from tpsengine.methods.spots.reach import AimedBeam
from tpsengine.parallel import kernel
from tpsengine.plans.candidates import Candidates

MOST_LATTICE_POINTS = 5_000_000  # for one beam
_SPACING_PER_SIGMA = 1.2  # at the Bragg peak; the ripple is then far below 0.1 %


def typical_pencil(machine: Machine, beam: AimedBeam) -> Pencil:
    """The one whose peak lies in the middle of the target."""
    listed, peaks = peaks_in_patient(machine, beam)
    middle = np.abs(peaks - np.median(beam.target.mean_depth_mm)).argmin()
    return pencil_at(machine, float(listed[middle]))


def peaks_in_patient(machine: Machine, beam: AimedBeam) -> tuple[FloatArray, FloatArray]:
    """The listed energies, and how deep their peaks lie behind the beam's shifter."""
    listed, peaks = listed_peaks(machine)
    return listed, peaks - (beam.aim.shifter.shifter.wet_mm if beam.aim.shifter else 0.0)


def peak_sigma_mm(machine: Machine, beam: AimedBeam) -> float:
    profile = spot_profile(typical_pencil(machine, beam), beam.aim.shifter)
    return math.sqrt(profile.air_mm2[0, 0] + profile.scatter_mm2[profile.dose_gy_mm2.argmax()])


def spot_spacing_mm(machine: Machine, beam: AimedBeam, settings: SpotSettings) -> float:
    suited = np.floor(2 * _SPACING_PER_SIGMA * peak_sigma_mm(machine, beam)) / 2
    return settings.spacing_mm or float(np.clip(suited, 2, 10))


def layer_spacing_mm(pencil: Pencil, settings: SpotSettings) -> float:
    return settings.layer_spacing_mm or float(np.clip(0.8 * pencil.peak_width_mm, 2.0, 6.0))


def _margin_mm(spacing_mm: float, settings: SpotSettings) -> float:
    return max(spacing_mm, 6.0) if settings.margin_mm is None else settings.margin_mm


def _with_range_error(low_mm: float, high_mm: float, settings: SpotSettings) -> tuple[float, float]:
    return low_mm * (1 - settings.range_percent / 100), high_mm * (1 + settings.range_percent / 100)


def energy_ladder(
    machine: Machine, beams: Sequence[AimedBeam], settings: SpotSettings
) -> FloatArray:
    """Falling energies that serve several beams, so that these can keep one energy."""
    margin = _margin_mm(spot_spacing_mm(machine, beams[0], settings), settings)
    depths = [
        beam.target.mean_depth_mm + (beam.aim.shifter.shifter.wet_mm if beam.aim.shifter else 0)
        for beam in beams
    ]
    low, high = float(min(map(np.min, depths))), float(max(map(np.max, depths)))
    low, high = _with_range_error(low, high, settings)
    return _layers(machine, *listed_peaks(machine), low - margin, high + margin, settings)[0]


def whole_ladder(machine: Machine, settings: SpotSettings) -> FloatArray:
    """Falling energies over all that the machine has."""
    return _layers(machine, *listed_peaks(machine), 0, np.inf, settings)[0]


def place_spots(
    machine: Machine,
    beam: AimedBeam,
    settings: SpotSettings,
    voxel_mm: float,
    ladder_mev: FloatArray | None = None,
) -> Candidates:
    """Keep the lattice points whose peak lies within the margin of a target voxel.

    The energies suit the beam, or are some of `ladder_mev`.
    """
    target, depth = beam.target, beam.target.mean_depth_mm
    listed, peaks = peaks_in_patient(machine, beam)
    spacing = spot_spacing_mm(machine, beam, settings)
    margin = _margin_mm(spacing, settings)
    # Even with no margin, every voxel needs the lattice point that is nearest to it.
    sideways = max(margin, spacing / math.sqrt(2), voxel_mm / math.sqrt(2)) + settings.setup_mm

    if ladder_mev is None:
        shallowest, deepest = _with_range_error(depth.min(), depth.max(), settings)
        span = shallowest - margin, deepest + margin
        energies, layer_peaks = _layers(machine, listed, peaks, *span, settings)
    else:
        layer_peaks = np.interp(ladder_mev, listed, peaks)
        inside = layer_peaks >= min(1.0, layer_peaks[0])
        energies, layer_peaks = ladder_mev[inside], layer_peaks[inside]
    gaps = np.abs(np.gradient(layer_peaks)) if len(energies) > 1 else np.array([np.inf])
    along = np.maximum(max(margin, voxel_mm / 2), 0.75 * gaps)
    along += settings.range_percent / 100 * layer_peaks

    half_field = np.array(machine.field_mm) / 2
    low = np.ceil(np.maximum(target.fan_mm[:2].min(axis=1) - sideways, -half_field) / spacing)
    high = np.floor(np.minimum(target.fan_mm[:2].max(axis=1) + sideways, half_field) / spacing)
    points = len(energies) * np.prod(high - low + 1)
    if points > MOST_LATTICE_POINTS:
        raise TooLargeError(
            f"The beam at gantry {beam.aim.gantry_deg:g}° would have {points:,.0f} possible spots, "
            f"and the limit is {MOST_LATTICE_POINTS:,}. Raise spots.spacing_mm or "
            "spots.layer_spacing_mm."
        )
    x, y = (np.round(spacing * np.arange(a, b + 1), 3) for a, b in zip(low, high, strict=True))
    used = np.zeros((len(energies), len(y), len(x)), bool)
    # Thin out a fine grid's voxels: the lattice cannot tell them apart.
    cell = np.array([[sideways / 4], [sideways / 4], [min(along.min(), 8.0) / 4]])
    places = np.vstack([target.fan_mm[:2], depth])
    cells = ((places - places.min(axis=1, keepdims=True)) / cell).astype(np.int64)
    _, distinct = np.unique(
        np.ravel_multi_index(tuple(cells), cells.max(axis=1) + 1), return_index=True
    )
    _mark(places.take(distinct, axis=1), x, y, layer_peaks, sideways, along, used)
    layers = used.any(axis=(1, 2))
    return Candidates(beam.aim, energies[layers], x, y, used[layers])


def _layers(
    machine: Machine,
    listed_mev: FloatArray,
    peaks_mm: FloatArray,
    shallowest_mm: float,
    deepest_mm: float,
    settings: SpotSettings,
) -> tuple[FloatArray, FloatArray]:
    """Energies from the deepest peak down, and their peaks' depths in the patient."""
    usable = peaks_mm > 1.0
    energies: list[float] = []
    depths: list[float] = []
    wanted = float(np.clip(deepest_mm, peaks_mm[0], peaks_mm[-1]))
    last = max(float(np.clip(shallowest_mm, peaks_mm[0], wanted)), min(2.0, wanted))
    while True:
        if machine.continuous:
            energy = float(
                np.clip(
                    round(np.interp(wanted, peaks_mm, listed_mev), 1), listed_mev[0], listed_mev[-1]
                )
            )
        else:
            energy = float(listed_mev[np.where(usable, np.abs(peaks_mm - wanted), np.inf).argmin()])
        if energy not in energies:
            energies.append(energy)
            depths.append(float(np.interp(energy, listed_mev, peaks_mm)))
        if wanted <= last:
            return np.array(energies), np.array(depths)
        step = layer_spacing_mm(pencil_at(machine, energy), settings)
        wanted = max(wanted - step, min(last, wanted - step / 2), peaks_mm[0], 1.0)


@kernel
def _mark(
    places: FloatArray,
    x: FloatArray,
    y: FloatArray,
    peaks: FloatArray,
    sideways: float,
    along: FloatArray,
    used: BoolArray,
) -> None:
    for n in range(places.shape[1]):
        u, v, depth = places[0, n], places[1, n], places[2, n]
        for layer in range(len(peaks)):
            if abs(peaks[layer] - depth) > along[layer]:
                continue
            for j in range(len(y)):
                left = sideways**2 - (y[j] - v) ** 2
                if left >= 0:
                    for i in range(len(x)):
                        used[layer, j, i] |= (x[i] - u) ** 2 <= left
