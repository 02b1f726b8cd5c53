"""A machine's beam at any energy in its span."""

from dataclasses import astuple, dataclass
from functools import lru_cache

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.machines.ions import water
from tpsengine.machines.ions.bragg import STEP_MM, proton_depth_data
from tpsengine.machines.ions.carbon import carbon_depth_data
from tpsengine.machines.ions.model import AirGaussian, DepthData, Energy, Machine, Optics
from tpsengine.machines.ions.ripple import filtered
from tpsengine.machines.particles import CARBON, PROTON, Particle

SAME_ENERGY_MEV = 0.005
FROM_PHYSICS = {PROTON: proton_depth_data, CARBON: carbon_depth_data}
_MODELLED_PEAKS = 24


@dataclass(frozen=True, eq=False)
class Pencil:
    """One MU at one energy. Its tables run from depth 0 in steps of STEP_MM."""

    particle: Particle
    energy_mev: float
    particles_per_mu: float
    spot: tuple[AirGaussian, ...]
    dose_gy_mm2: FloatArray  # (n,), for one MU
    variance_mm2: FloatArray  # (n,), of multiple scattering in water
    halo_weights: FloatArray  # (halos, n)
    halo_variances_mm2: FloatArray  # (halos, n), beyond variance_mm2

    @property
    def depth_mm(self) -> FloatArray:
        return STEP_MM * np.arange(len(self.dose_gy_mm2), dtype=np.float64)

    @property
    def peak_mm(self) -> float:
        return STEP_MM * float(self.dose_gy_mm2.argmax())

    @property
    def range_mm(self) -> float:
        return distal_80_mm(self.depth_mm, self.dose_gy_mm2)

    @property
    def peak_width_mm(self) -> float:
        """The length over which the dose is above 80 % of the peak."""
        return STEP_MM * float(np.count_nonzero(self.dose_gy_mm2 > 0.8 * self.dose_gy_mm2.max()))


def distal_80_mm(depth_mm: FloatArray, dose: FloatArray) -> float:
    """The depth behind the peak at which the dose has fallen to 80 %."""
    level = 0.8 * dose.max()
    last = int(np.flatnonzero(dose >= level)[-1])
    return float(np.interp(-level, -dose[last : last + 2], depth_mm[last : last + 2]))


def _neighbours(machine: Machine, energy_mev: float) -> tuple[Energy, Energy, float]:
    """The listed energies on each side, and how far the energy lies from the first."""
    listed = np.array([energy.nominal_mev for energy in machine.energies])
    nearest = int(np.abs(listed - energy_mev).argmin())
    if abs(listed[nearest] - energy_mev) <= SAME_ENERGY_MEV:
        return machine.energies[nearest], machine.energies[nearest], 0.0
    if not listed[0] < energy_mev < listed[-1]:
        raise InputError(
            f'Machine "{machine.name}" has no beam of {energy_mev:g} MeV: its energies run from '
            f"{listed[0]:g} to {listed[-1]:g} MeV. Use the machine that the plan was made for."
        )
    above = int(np.searchsorted(listed, energy_mev))
    share = (energy_mev - listed[above - 1]) / (listed[above] - listed[above - 1])
    return machine.energies[above - 1], machine.energies[above], float(share)


@lru_cache(maxsize=1024)
def pencil_at(machine: Machine, energy_mev: float) -> Pencil:
    """The beam at a nominal energy, interpolated between the listed ones."""
    below, above, share = _neighbours(machine, energy_mev)

    def mix(a: float, b: float) -> float:
        return a + share * (b - a)

    def mix_optics(a: Optics, b: Optics) -> Optics:
        return Optics(*map(mix, astuple(a), astuple(b)))

    if below.depth_data is None or above.depth_data is None:
        mean, spread = (
            mix(below.mean_mev, above.mean_mev),
            mix(below.spread_percent, above.spread_percent),
        )
        data = FROM_PHYSICS[machine.particle](mean, spread)
        if machine.ripple_filter and machine.ripple_filter.wet_mm:
            data = filtered(data, machine.ripple_filter.wet_mm)
        curves = [(1.0, data, 1.0)]
    else:
        # Stretch both measured curves to one range before mixing them, or there are two peaks.
        a, b = (_completed(data, machine.particle) for data in (below.depth_data, above.depth_data))
        range_a, range_b = (distal_80_mm(d.depth_mm, d.dose_gy_mm2) for d in (a, b))
        low, wanted, high = water.range_mm(
            np.array([below.nominal_mev, energy_mev, above.nominal_mev]), machine.particle
        )
        distal = range_a + (range_b - range_a) * ((wanted - low) / (high - low) if share else 0)
        curves = [(1 - share, a, distal / range_a), (share, b, distal / range_b)]

    end = max(data.depth_mm[-1] * stretch for _, data, stretch in curves)
    depth = np.arange(0, end + STEP_MM / 2, STEP_MM)
    table = sum(weight * _tabulate(data, depth / stretch) for weight, data, stretch in curves)
    assert isinstance(table, np.ndarray)
    halos = (len(table) - 2) // 2
    particles = mix(below.particles_per_mu, above.particles_per_mu)
    return Pencil(
        particle=machine.particle,
        energy_mev=energy_mev,
        particles_per_mu=particles,
        spot=tuple(
            AirGaussian(mix(p.weight, q.weight), mix_optics(p.x, q.x), mix_optics(p.y, q.y))
            for p, q in zip(below.spot, above.spot, strict=True)
        ),
        dose_gy_mm2=table[0] * particles,
        variance_mm2=table[1] ** 2,
        halo_weights=table[2 : 2 + halos],
        halo_variances_mm2=table[2 + halos :] ** 2,
    )


@lru_cache(maxsize=16)
def listed_peaks(machine: Machine) -> tuple[FloatArray, FloatArray]:
    """The listed energies and the depths of their Bragg peaks."""
    listed = np.array([energy.nominal_mev for energy in machine.energies])
    if machine.energies[0].depth_data is not None or len(listed) <= 2 * _MODELLED_PEAKS:
        return listed, np.array([pencil_at(machine, float(energy)).peak_mm for energy in listed])
    # A computed peak follows the range so closely that a few curves tell all.
    ranges = water.range_mm(np.array([e.mean_mev for e in machine.energies]), machine.particle)
    few = np.linspace(0, len(listed) - 1, _MODELLED_PEAKS).astype(int)
    peaks = [pencil_at(machine, float(energy)).peak_mm for energy in listed[few]]
    return listed, np.interp(ranges, ranges[few], peaks)


def _completed(data: DepthData, particle: Particle) -> DepthData:
    """Measured data, with the widths that it lacks taken from physics at the same range."""
    if data.sigma_mm is not None and data.halo_weights is not None:
        return data
    energy = float(water.energy_mev(distal_80_mm(data.depth_mm, data.dose_gy_mm2), particle))
    model = _tabulate(FROM_PHYSICS[particle](energy, 0.5), data.depth_mm)
    sigma = model[1] if data.sigma_mm is None else data.sigma_mm
    if data.halo_weights is None:
        return DepthData(data.depth_mm, data.dose_gy_mm2, sigma, model[2:4], model[4:])
    return DepthData(data.depth_mm, data.dose_gy_mm2, sigma, data.halo_weights, data.halo_sigmas_mm)


def _tabulate(data: DepthData, depth_mm: FloatArray) -> FloatArray:
    """Rows of dose, sigma, the halos' weights and the halos' sigmas, at the given depths."""
    assert data.sigma_mm is not None
    assert data.halo_weights is not None
    assert data.halo_sigmas_mm is not None
    widths = [data.sigma_mm, *data.halo_weights, *data.halo_sigmas_mm]
    dose = np.interp(depth_mm, data.depth_mm, data.dose_gy_mm2, right=0.0)
    return np.array([dose, *(np.interp(depth_mm, data.depth_mm, row) for row in widths)])
