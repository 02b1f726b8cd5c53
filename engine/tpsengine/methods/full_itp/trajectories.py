"""The trajectories T, and for each the energies E(τ) that put a peak in the target (2.1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tpsengine.arrays import FloatArray, IntArray
from tpsengine.dose.paths import cut_off
from tpsengine.dose.pencil_beam.engine import PencilBeam
from tpsengine.dose.pencil_beam.view import beam_frame
from tpsengine.errors import InputError, TooLargeError
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import listed_peaks
from tpsengine.methods.problem import SpotSettings
from tpsengine.methods.spots.placement import peaks_in_patient, place_spots
from tpsengine.methods.spots.reach import AimedBeam
from tpsengine.methods.targets import MAY_BE_MISSED
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import Beam, IonPlan, Layer
from tpsengine.plans.scan_path import in_delivery_order

MOST_TRAJECTORIES = 10_000_000


@dataclass(frozen=True, eq=False)
class Trajectories:
    """A spot is a trajectory's index, an energy's index and a meterset."""

    aims: tuple[Aim, ...]  # in the order of delivery
    energies_mev: FloatArray  # rising
    direction: IntArray  # (n,), into `aims`
    positions_mm: FloatArray  # (n, 2)
    spans: IntArray  # (n, 2): the first energy, and one past the last

    def plan(self, spots: IntArray, metersets: FloatArray, fractions: int) -> IonPlan:
        """Group distinct (n, 2) spots into beams and layers, in the order of delivery."""
        return IonPlan(tuple(map(in_delivery_order, self.beams(spots, metersets))), fractions)

    def beams(self, spots: IntArray, metersets: FloatArray) -> tuple[Beam, ...]:
        """With falling energies, but each layer's spots as they come."""
        trajectory, energy = spots[metersets > 0].T
        metersets, direction = metersets[metersets > 0], self.direction[trajectory]
        beams = []
        for index in np.unique(direction):
            layers = []
            for level in np.unique(energy[direction == index])[::-1]:
                own = (direction == index) & (energy == level)
                positions = self.positions_mm[trajectory[own]]
                layers.append(Layer(float(self.energies_mev[level]), positions, metersets[own]))
            beams.append(Beam(self.aims[index], tuple(layers)))
        return tuple(beams)


def energy_steps(machine: Machine, step_mm: float | None) -> FloatArray:
    """Energies whose peaks lie about `step_mm` apart. None takes all the listed ones."""
    listed, peaks = listed_peaks(machine)
    if step_mm is None:
        return listed
    wanted = np.linspace(peaks[0], peaks[-1], round((peaks[-1] - peaks[0]) / step_mm) + 1)
    if machine.continuous:
        return np.unique(np.interp(wanted, peaks, listed).round(1).clip(listed[0], listed[-1]))
    return np.unique(listed[np.abs(peaks - wanted[:, None]).argmin(axis=1)])


def fine_lattices(
    engine: PencilBeam,
    beams: Sequence[AimedBeam],
    energies_mev: FloatArray,
    spacing_mm: float,
    margin_mm: float,
    range_percent: float = 0.0,
) -> tuple[Trajectories, list[str]]:
    """In each direction, a square lattice over the target and a margin."""
    reach = margin_mm + max(engine.patient.grid.spacing_mm) / 2
    sides = [np.ptp(beam.target.fan_mm[:2], axis=1) + 2 * reach for beam in beams]
    if (count := float(np.prod(sides, axis=1).sum()) / spacing_mm**2) > MOST_TRAJECTORIES:
        raise TooLargeError(
            f"There would be about {count:,.0f} trajectories, and the limit is "
            f"{MOST_TRAJECTORIES:,}. Raise method.trajectory_spacing_mm, or use fewer directions."
        )
    lattices = [
        _lattice(engine.machine, beam, energies_mev, spacing_mm, reach, range_percent)
        for beam in beams
    ]
    return _joined(engine, beams, energies_mev, lattices)


def fixed_lattices(
    engine: PencilBeam, beams: Sequence[AimedBeam], settings: SpotSettings
) -> tuple[Trajectories, list[str]]:
    """The spots of IMPT, each as a trajectory with one energy."""
    voxel_mm = max(engine.patient.grid.spacing_mm)
    placed = [place_spots(engine.machine, beam, settings, voxel_mm) for beam in beams]
    energies = np.unique(np.concatenate([one.energies_mev for one in placed]))
    lattices = []
    for one in placed:
        layer, row, column = np.nonzero(one.used)
        first = np.searchsorted(energies, one.energies_mev[layer])
        lattices.append(
            (
                np.column_stack([one.x_mm[column], one.y_mm[row]]),
                np.column_stack([first, first + 1]),
            )
        )
    return _joined(engine, beams, energies, lattices)


def _lattice(
    machine: Machine,
    beam: AimedBeam,
    energies_mev: FloatArray,
    spacing_mm: float,
    reach_mm: float,
    range_percent: float,
) -> tuple[FloatArray, IntArray]:
    from scipy.ndimage import minimum_filter

    pad = round(reach_mm / spacing_mm)
    cells = np.rint(beam.target.fan_mm[:2] / spacing_mm).astype(np.int64)
    corner = cells.min(axis=1) - pad
    cells -= corner[:, None]

    def least_nearby(values: FloatArray) -> FloatArray:
        image = np.full(cells.max(axis=1) + pad + 1, np.inf)
        np.minimum.at(image, tuple(cells), values)
        return np.asarray(minimum_filter(image, 2 * pad + 1, mode="constant", cval=np.inf))

    depth = beam.target.mean_depth_mm.astype(np.float64)
    near = least_nearby(depth) * (1 - range_percent / 100) - reach_mm
    far = reach_mm - least_nearby(-depth) * (1 + range_percent / 100)
    hit = np.isfinite(near)
    positions = np.round((np.argwhere(hit) + corner) * spacing_mm, 3)
    peaks = np.interp(energies_mev, *peaks_in_patient(machine, beam))
    # One more energy at each end, as in (2.1), unless the machine's range ends far from there.
    first = np.maximum(np.searchsorted(peaks, near[hit]) - 1, np.searchsorted(peaks, 1.0))
    stop = np.minimum(np.searchsorted(peaks, far[hit], side="right") + 1, len(peaks))
    usable = (first < stop) & (near[hit] <= peaks[-1]) & (far[hit] >= peaks[0])
    usable &= (np.abs(positions) <= np.array(machine.field_mm) / 2).all(axis=1)
    return positions[usable], np.column_stack([first, stop])[usable]


def _joined(
    engine: PencilBeam,
    beams: Sequence[AimedBeam],
    energies_mev: FloatArray,
    lattices: Sequence[tuple[FloatArray, IntArray]],
) -> tuple[Trajectories, list[str]]:
    """Leave out the trajectories whose range is unknown, and the energies that none uses."""
    kept, total = [], sum(len(positions) for positions, _ in lattices)
    served = np.zeros(len(beams[0].reached), bool)
    for beam, (positions, spans) in zip(beams, lattices, strict=True):
        unknown = partial(cut_off, engine.patient, beam_frame(beam.aim, engine.machine))
        if (whole := ~unknown(positions)).any():
            kept.append((beam.aim, positions[whole], spans[whole]))
            served |= beam.reached & ~unknown(beam.target.fan_mm[:2].T)
    if served.mean() < 1 - MAY_BE_MISSED:
        raise InputError(
            f"{100 * (1 - served.mean()):.0f} % of the target can only be reached through tissue "
            "at an end of the CT or external contour, where the range is unknown. Choose other "
            "directions, or export more of the CT."
        )
    aims, all_positions, all_spans = zip(*kept, strict=True)
    spans = np.concatenate(all_spans)
    found = Trajectories(
        aims=aims,
        energies_mev=energies_mev[spans.min() : spans.max()],
        direction=np.repeat(np.arange(len(aims)), list(map(len, all_spans))),
        positions_mm=np.concatenate(all_positions),
        spans=spans - spans.min(),
    )
    note = (
        f"{total - len(spans):,} of {total:,} trajectories enter through tissue at the edge of the "
        "CT, and were left out."
    )
    return found, [note] if len(spans) < total else []
