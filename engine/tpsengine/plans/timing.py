"""How long one fraction takes at the machine."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.machines.ions.model import DeliveryTimes, Machine
from tpsengine.machines.ions.pencil import pencil_at
from tpsengine.machines.linacs.model import Linac
from tpsengine.plans.ions import IonPlan
from tpsengine.plans.photons import PhotonPlan
from tpsengine.plans.scan_path import path_length_mm

_SAME_MEV = 1e-3


@dataclass(frozen=True)
class DeliveryTime:
    """Set-up and couch moves are not counted."""

    beam_on_s: float
    scanning_s: float
    energy_switching_s: float
    gantry_s: float

    @property
    def total_s(self) -> float:
        return self.beam_on_s + self.scanning_s + self.energy_switching_s + self.gantry_s


@dataclass(frozen=True)
class Switching:
    """A sequence of layers in the two time models of Wuyckens et al."""

    ups: int
    downs: int
    switching_s: float  # of "Treatment planning in arc proton therapy"
    irradiation_s: float  # of "Bi-criteria Pareto optimization ..."


def switching(energies_mev: FloatArray, times: DeliveryTimes) -> Switching:
    steps = np.diff(energies_mev)
    ups, downs = int((steps > _SAME_MEV).sum()), int((steps < -_SAME_MEV).sum())
    switching_s = ups * times.energy_up_s + downs * times.energy_down_s
    kept_s = (len(steps) - ups - downs) * times.energy_same_s
    return Switching(
        ups, downs, switching_s, switching_s + kept_s + len(energies_mev) * times.layer_s
    )


def plan_switching(plan: IonPlan, machine: Machine) -> Switching:
    energies = [layer.energy_mev for beam in plan.beams for layer in beam.layers]
    return switching(np.array(energies), machine.times)


def delivery_time(plan: IonPlan, machine: Machine) -> DeliveryTime:
    times = machine.times
    layers = [layer for beam in plan.beams for layer in beam.layers]
    particles = sum(
        float(k.metersets.sum()) * pencil_at(machine, k.energy_mev).particles_per_mu for k in layers
    )
    return DeliveryTime(
        beam_on_s=particles / times.particles_per_s,
        scanning_s=sum(
            len(k.metersets) * times.spot_s + path_length_mm(k.positions_mm) / times.scan_mm_per_s
            for k in layers
        ),
        energy_switching_s=plan_switching(plan, machine).switching_s,
        gantry_s=_turned_deg(plan) / times.gantry_deg_per_s,
    )


def photon_times_s(plan: PhotonPlan, linac: Linac) -> dict[str, float]:
    """Between two segments the slowest leaf decides."""
    pairs = (pair for beam in plan.beams for pair in pairwise(beam.segments))
    travel_mm = sum(float(np.abs(b.leaves_mm - a.leaves_mm).max()) for a, b in pairs)
    return {
        "beam_on": 60 * sum(beam.mu for beam in plan.beams) / linac.mu_per_min,
        "leaves": travel_mm / linac.leaf_mm_per_s,
        "gantry": _turned_deg(plan) / linac.gantry_deg_per_s,
    }


def _turned_deg(plan: IonPlan | PhotonPlan) -> float:
    angles = [beam.aim.gantry_deg for beam in plan.beams]
    return sum(min(abs(b - a) % 360, 360 - abs(b - a) % 360) for a, b in pairwise(angles))
