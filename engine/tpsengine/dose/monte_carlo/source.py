"""Where protons start, as the transport kernel reads it."""

from dataclasses import astuple
from itertools import product
from typing import NamedTuple

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.monte_carlo.physics import MOST_MEV
from tpsengine.dose.monte_carlo.world import World
from tpsengine.dose.pencil_beam.view import beam_frame
from tpsengine.errors import InputError
from tpsengine.machines.ions import water
from tpsengine.machines.ions.bragg import proton_depth_data
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import Pencil, distal_80_mm, pencil_at
from tpsengine.patient.model import Patient
from tpsengine.plans.ions import Beam

_BESIDE_MM = 10.0
_FALL_PER_SIGMA = 1.3  # from 80 to 20 % behind a Bragg peak, after Bortfeld


class Source(NamedTuple):
    """One beam's spots."""

    frame: FloatArray  # (4, 3): spot X, spot Y, the direction of travel, and the isocentre
    per_source_mm: FloatArray  # one over each source's distance
    start_mm: float  # from the isocentre, downstream
    air_mm: float  # of water, that lies upstream of the start
    shifter: FloatArray  # its downstream face's place, its stopping power and its scattering
    ripple_mm: float
    layers: FloatArray  # (layers, 2): the mean range, and its spread from the spectrum
    optics: (
        FloatArray  # (layers, Gaussians, 7): a running weight; σ, divergence, correlation in X, Y
    )
    layer_of: IntArray  # each spot's
    positions_mm: FloatArray
    protons_per_mu: FloatArray  # each spot's


def source_of(beam: Beam, machine: Machine, world: World) -> Source:
    frame, setting = beam_frame(beam.aim, machine), beam.aim.shifter
    corners = np.array(list(product(*zip(world.low_mm, world.high_mm, strict=True))))
    start_mm = float(((corners - beam.aim.isocenter_mm) @ frame.axes[2]).min())
    shifter = np.array([-np.inf, 1.0, 1.0])
    if setting:
        start_mm = -setting.distance_mm - setting.shifter.thickness_mm
        shifter = np.array(
            [-setting.distance_mm, setting.shifter.stopping_power, setting.shifter.scattering]
        )
    pencils = [pencil_at(machine, layer.energy_mev) for layer in beam.layers]
    optics = np.array([[(g.weight, *astuple(g.x), *astuple(g.y)) for g in p.spot] for p in pencils])
    optics[:, :, 0] = np.cumsum(optics[:, :, 0], axis=1)
    spectra = np.array([_spectrum(machine, pencil) for pencil in pencils])
    counts = [len(layer.metersets) for layer in beam.layers]
    return Source(
        np.vstack([frame.axes, beam.aim.isocenter_mm]),
        1 / np.array(machine.source_distances_mm),
        float(start_mm),
        # From the start on all is at least air. With no air path, energies hold at the isocentre.
        water.AIR_STOPPING_POWER * (machine.air_path_mm + start_mm),
        shifter,
        float(machine.ripple_filter.wet_mm or 0) if machine.ripple_filter else 0.0,
        np.ascontiguousarray(spectra[:, :2], np.float32),
        optics.astype(np.float32),
        np.repeat(np.arange(len(counts), dtype=np.int32), counts),
        np.concatenate([layer.positions_mm for layer in beam.layers]).astype(np.float32, order="C"),
        np.repeat(spectra[:, 2], counts),
    )


def _spectrum(machine: Machine, pencil: Pencil) -> tuple[float, float, float]:
    """The mean range, its spread, and the protons in one MU.

    Measured depth doses give the spectrum that has their range and fall-off, and the protons that
    have their integral.
    """
    listed = np.array([(e.nominal_mev, e.mean_mev, e.spread_percent) for e in machine.energies])
    mean, percent = (
        float(np.interp(pencil.energy_mev, listed[:, 0], listed[:, n])) for n in (1, 2)
    )
    measured = machine.energies[0].depth_data is not None
    mean = float(water.energy_mev(pencil.range_mm)) if measured else mean
    if mean > 0.85 * MOST_MEV:
        raise InputError(f"Monte Carlo goes up to {0.85 * MOST_MEV:.0f} MeV, not {mean:.0f}.")
    if not measured:
        spread_mm = mean * percent / 100 / float(water.stopping_power_mev_per_mm(np.array(mean)))
        return float(water.range_mm(mean)), spread_mm, pencil.particles_per_mu
    lowered = np.minimum(pencil.dose_gy_mm2, pencil.dose_gy_mm2.max() / 4)
    sigma = (distal_80_mm(pencil.depth_mm, lowered) - pencil.range_mm) / _FALL_PER_SIGMA
    spread_mm = max(sigma**2 - water.straggling_mm(mean, 0) ** 2, 0) ** 0.5
    protons = pencil.dose_gy_mm2.sum() / proton_depth_data(mean, 0.5).dose_gy_mm2.sum()
    return pencil.range_mm, spread_mm, float(protons)


def require_clear_shifter(patient: Patient, machine: Machine, beam: Beam) -> None:
    """Protons start at the range shifter, and would skip any matter upstream of it."""
    if not (setting := beam.aim.shifter):
        return
    fan = beam_frame(beam.aim, machine).to_fan(patient.solid_mm)
    positions = np.concatenate([layer.positions_mm for layer in beam.layers])
    low, high = positions.min(axis=0) - _BESIDE_MM, positions.max(axis=0) + _BESIDE_MM
    under = ((low < fan[:2].T) & (high > fan[:2].T)).all(axis=1)
    if (skin_mm := -float(fan[2, under].min(initial=np.inf))) > setting.distance_mm + 1:
        raise InputError(
            f"The range shifter at gantry {beam.aim.gantry_deg:g}° stands {setting.distance_mm:g} "
            f"mm from the isocentre, but the patient reaches to {skin_mm:.0f} mm. Correct its "
            "distance in the plan, or the machine's air gap."
        )
