"""Reading a scanned RT Ion Plan, ours or a vendor's, for a given machine."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.radiation import beam_particle
from tpsbridge.dicom.read.accessories import not_modelled
from tpsbridge.dicom.read.modifiers import (
    about_spreading_devices,
    carry_shifters,
    match_ripple_filter,
    read_shifter,
)
from tpsbridge.dicom.read.plans import (
    CARRIED,
    ReadIonPlan,
    StoredBeam,
    carry,
    final_weight,
    read_aim,
    read_fractions,
    treatment_beams,
)
from tpsbridge.dicom.spot_sizes import about_spot_size
from tpsbridge.dicom.values import has, items, number, numbers, optional_number, reading, text
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import SAME_ENERGY_MEV, pencil_at
from tpsengine.machines.particles import PHOTON, PROTON, Particle
from tpsengine.notes import Caution
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import Arc, Beam, IonPlan, Layer, limit_spots

_CARRIED = (*CARRIED, "SnoutPosition", "ScanSpotPositionMap", "ScanSpotTuneID", "ScanningSpotSize")
_FURTHEST_SPOT_MM = 500.0
_JAW_CLEARANCE_MM = 15.0


def read_ion_plan(dataset: Dataset, machine: Machine, ct_position: str) -> ReadIonPlan:
    """A DICOM beam becomes several if its angles or its shifter change between layers."""
    with reading("The plan"):
        if not items(dataset, "IonBeamSequence"):
            raise InputError("The plan file is not an RT Plan or RT Ion Plan with beams.")
        fractions = read_fractions(dataset)
        beams: list[Beam] = []
        arcs: list[Arc] = []
        sources: list[StoredBeam] = []
        notes: list[str] = []
        distances = set()
        for stored in treatment_beams(dataset, "IonBeamSequence", machine.name, ct_position, notes):
            beam, where = stored.dataset, stored.where
            _refuse_unsupported(beam, machine, where)
            notes += about_spreading_devices(beam, stored.points, where)
            notes += match_ripple_filter(beam, machine, where)
            if has(beam, "VirtualSourceAxisDistances"):
                x, y = numbers(beam, "VirtualSourceAxisDistances", where, 2)
                distances.add((float(x), float(y)))
            beams += _beams(stored, machine, notes)
            arcs += _arc(beam, beams, len(sources))
            sources += [stored] * (len(beams) - len(sources))
    if not beams:
        raise InputError("The plan has no treatment beam with a meterset.")
    limit_spots(sum(len(k.metersets) for b in beams for k in b.layers), "Split the plan.")
    return ReadIonPlan(
        plan=IonPlan(tuple(beams), fractions, tuple(arcs)),
        machine=_with_distances(machine, distances, notes),
        sources=tuple(sources),
        assumptions=tuple(dict.fromkeys(notes)),
    )


def _arc(stored: Dataset, beams: list[Beam], first: int) -> list[Arc]:
    """One if the beams from `first` on, which are those of `stored`, have several gantry angles."""
    turns = [text(p, "GantryRotationDirection") for p in items(stored, "IonControlPointSequence")]
    turning = len({beam.aim.gantry_deg for beam in beams[first:]}) > 1
    return [Arc(range(first, len(beams)), "CC" not in turns)] if turning else []


def _with_distances(
    machine: Machine, distances: set[tuple[float, float]], notes: list[str]
) -> Machine:
    """The plan's source distances define its spots' rays, so they outrank the machine's."""
    stated = sorted(pair for pair in distances if min(pair) > 0)
    if not stated:
        notes.append("The plan gives no source distances, so the machine's were used.")
    if not stated or np.allclose(stated, machine.source_distances_mm, rtol=1e-4):
        return machine
    if not np.allclose(stated, stated[0], rtol=0.02):
        raise InputError(
            "The plan's beams have different source distances, so no one machine fits."
        )
    notes.append(
        f"The plan's source distances ({stated[0][0]:g}, {stated[0][1]:g} mm) were used in place "
        "of the machine's."
    )
    return replace(machine, source_distances_mm=stated[0])


def plan_particle(dataset: Dataset) -> Particle:
    """That of its first beam that has a known one. `read_ion_plan` refuses any other."""
    if items(dataset, "BeamSequence") and not items(dataset, "IonBeamSequence"):
        return PHOTON
    return next(filter(None, map(beam_particle, items(dataset, "IonBeamSequence"))), PROTON)


def _refuse_unsupported(beam: Dataset, machine: Machine, where: str) -> None:
    if (particle := beam_particle(beam)) is None:
        raise InputError(f"{where} is of neither protons nor fully stripped carbon-12.")
    if particle != machine.particle:
        raise InputError(
            f"{where} is a {particle.name} beam, unlike the machine or the other beams."
        )
    if (mode := text(beam, "ScanMode")) not in ("MODULATED", "MODULATED_SPEC"):
        raise InputError(f"{where} has scan mode {mode}. Only spot scanning is supported.")
    if text(beam, "ModulatedScanModeType") in ("LINEAR", "MIXED"):
        raise InputError(f"{where} scans lines. Only spot scanning is supported.")
    if (unit := text(beam, "PrimaryDosimeterUnit")) not in ("MU", "NP"):
        raise InputError(f'{where} counts its meterset in "{unit}", not in MU or NP.')
    if (support := text(beam, "PatientSupportType")) not in ("", "TABLE"):
        raise InputError(f"{where} has the patient support {support}. Only TABLE is supported.")
    kinds = [
        text(d, "RTBeamLimitingDeviceType") for d in items(beam, "IonBeamLimitingDeviceSequence")
    ]
    if any("MLC" in kind for kind in kinds):
        raise not_modelled(where, "a multileaf collimator")
    for point in items(beam, "IonControlPointSequence"):
        for keyword, own in (("Mass", particle.mass_number), ("Atomic", particle.charge)):
            if optional_number(point, f"Radiation{keyword}Number") not in (None, own):
                raise InputError(f"{where} changes its particle, which is not supported.")


def _refuse_cutting_jaws(
    devices: dict[str, Dataset], state: Dataset, spots_mm: FloatArray, here: str
) -> None:
    """The jaws may be turned, so the nearest must clear the furthest spot."""
    is_square = not (optional_number(state, "BeamLimitingDeviceAngle") or 0) % 90
    furthest_mm = np.abs(spots_mm).max() if is_square else np.hypot(*spots_mm.T).max()
    for kind, device in devices.items():
        if "MLC" in kind:
            raise not_modelled(here, "a multileaf collimator")
        low, high = numbers(device, "LeafJawPositions", here, 2)
        if min(-low, high) < furthest_mm + _JAW_CLEARANCE_MM:
            raise not_modelled(here, "jaws close to its spots")


def _beams(stored: StoredBeam, machine: Machine, notes: list[str]) -> list[Beam]:
    beam, points, final = stored.dataset, stored.points, final_weight(stored)
    state, shifters, jaws = Dataset(), dict[str, Dataset](), dict[str, Dataset]()
    runs: list[tuple[Aim, list[Layer]]] = []
    sums = np.zeros(len(points))
    for index, point in enumerate(points):
        here = f"{stored.where}, control point {index},"
        carry(state, point, _CARRIED)
        carry_shifters(shifters, point)
        for device in items(point, "BeamLimitingDevicePositionSequence"):
            jaws[text(device, "RTBeamLimitingDeviceType")] = device
        if not (found := _spots(point, state, here)):
            continue
        spots, weights = found
        sums[index] = weights.sum()
        _refuse_cutting_jaws(jaws, state, spots, here)
        aim = read_aim(state, points[index + 1 : index + 2], stored.position, here)
        aim = replace(aim, shifter=read_shifter(beam, shifters, state, machine, here, notes))
        energy = number(state, "NominalBeamEnergy", here)
        per_weight, pencil = stored.meterset / final, pencil_at(machine, energy)
        if text(beam, "PrimaryDosimeterUnit") == "NP":
            per_weight /= pencil.particles_per_mu
        notes += _about_energy(machine, energy)
        notes += _about_closing(points[index + 1 : index + 2], energy, stored.where)
        notes += about_spot_size(state, machine, energy, aim.shifter)
        if not runs or runs[-1][0] != aim:
            runs.append((aim, []))
        runs[-1][1].append(Layer(energy, spots, weights * per_weight))
    notes += _about_sums(stored, sums, final)
    return [Beam(aim, tuple(layers)) for aim, layers in runs]


def _spots(point: Dataset, state: Dataset, here: str) -> tuple[FloatArray, FloatArray] | None:
    """The positions and weights of those that have a weight."""
    if not has(point, "ScanSpotMetersetWeights"):
        return None
    weights = numbers(point, "ScanSpotMetersetWeights", here)
    if weights.min() < 0:
        raise InputError(f"{here} has a negative spot weight.")
    if not weights.any():
        return None
    spots = numbers(state, "ScanSpotPositionMap", here, 2 * len(weights)).reshape(-1, 2)
    if np.abs(spots).max() > _FURTHEST_SPOT_MM:
        raise InputError(f"{here} has a spot more than {_FURTHEST_SPOT_MM:g} mm off the axis.")
    return spots[weights > 0], weights[weights > 0]


def _about_energy(machine: Machine, energy_mev: float) -> Iterator[str]:
    if not machine.continuous and all(
        abs(one.nominal_mev - energy_mev) > SAME_ENERGY_MEV for one in machine.energies
    ):
        yield Caution(
            "The plan has energies that the machine does not list. They were interpolated."
        )


def _about_closing(following: list[Dataset], energy_mev: float, where: str) -> Iterator[str]:
    for point in following:
        keyword, later_mev = "ScanSpotMetersetWeights", optional_number(point, "NominalBeamEnergy")
        closes = not (has(point, keyword) and numbers(point, keyword, where).any())
        if closes and later_mev and abs(later_mev - energy_mev) > SAME_ENERGY_MEV:
            yield Caution(
                f"{where} has a layer that ends at another energy than it starts at. The first "
                "was used."
            )


def _about_sums(stored: StoredBeam, sums: FloatArray, final: float) -> Iterator[str]:
    """`sums` are of each control point's spot weights."""
    if abs(sums.sum() - final) > 1e-3 * final:
        raise InputError(
            f"{stored.where} has spot weights that sum to {sums.sum():g}, but a final cumulative "
            f"weight of {final:g}, so its metersets are ambiguous. Export the plan again."
        )
    stated = [optional_number(point, "CumulativeMetersetWeight") for point in stored.points]
    apart = np.abs(np.array(stated, float) - (np.cumsum(sums) - sums))
    if (apart > 2e-3 * final).any():
        yield Caution(
            f"{stored.where} shares its meterset among its layers in one way by its spot weights, "
            "and in another by its cumulative weights. The spot weights were used."
        )
