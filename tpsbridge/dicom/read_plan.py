"""Reading a scanned RT Ion Plan, ours or a vendor's, for a given machine."""

from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.modifiers import match_ripple_filter, read_shifter
from tpsbridge.dicom.radiation import beam_particle
from tpsbridge.dicom.read_parts import (
    CARRIED,
    ReadPlan,
    StoredBeam,
    control_points,
    read_aim,
    read_fractions,
    treatment_beams,
)
from tpsbridge.dicom.values import has, items, number, numbers, reading, text
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.machines.model import Machine
from tpsengine.machines.particles import PHOTON, PROTON, Particle
from tpsengine.machines.pencil import SAME_ENERGY_MEV, pencil_at
from tpsengine.plan import Aim, Arc, Beam, Layer, Plan, limit_spots

_CARRIED = (*CARRIED, "SnoutPosition", "BeamLimitingDevicePositionSequence")
_FURTHEST_SPOT_MM = 500.0
_JAW_CLEARANCE_MM = 15.0


def read_ion_plan(dataset: Dataset, machine: Machine, ct_position: str) -> ReadPlan:
    """A DICOM beam becomes several if its angles or its shifter change between layers."""
    with reading("The plan"):
        if not items(dataset, "IonBeamSequence"):
            raise InputError("The plan file is not an RT Plan or RT Ion Plan with beams.")
        fractions = read_fractions(dataset)
        beams: list[Beam] = []
        arcs: list[Arc] = []
        boli: list[frozenset[int]] = []
        notes: list[str] = []
        distances = set()
        for stored in treatment_beams(dataset, "IonBeamSequence", machine.name, ct_position, notes):
            beam, where = stored.dataset, stored.where
            _refuse_unsupported(beam, machine, where)
            notes += match_ripple_filter(beam, machine, where)
            if has(beam, "VirtualSourceAxisDistances"):
                x, y = numbers(beam, "VirtualSourceAxisDistances", where, 2)
                distances.add((float(x), float(y)))
            beams += _beams(stored, machine, notes)
            arcs += _arc(beam, beams, len(boli))
            boli += [stored.boli] * (len(beams) - len(boli))
    if not beams:
        raise InputError("The plan has no treatment beam with a meterset.")
    limit_spots(sum(len(k.metersets) for b in beams for k in b.layers), "Split the plan.")
    return ReadPlan(
        Plan(tuple(beams), fractions, tuple(arcs)),
        _with_distances(machine, distances, notes),
        tuple(boli),
        tuple(dict.fromkeys(notes)),
    )


def _arc(stored: Dataset, beams: list[Beam], first: int) -> list[Arc]:
    """One if the beams from `first` on, which are those of `stored`, have several gantry angles."""
    turns = [text(p, "GantryRotationDirection") for p in items(stored, "IonControlPointSequence")]
    turning = len({beam.aim.gantry_deg for beam in beams[first:]}) > 1
    return [Arc(range(first, len(beams)), "CC" not in turns)] * turning


def _with_distances(
    machine: Machine, distances: set[tuple[float, float]], notes: list[str]
) -> Machine:
    """The plan's source distances define its spots' rays, so they outrank the machine's."""
    stated = sorted(pair for pair in distances if min(pair) > 0)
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
    for device in items(beam, "LateralSpreadingDeviceSequence"):
        if text(device, "LateralSpreadingDeviceType") == "SCATTERER":
            raise InputError(f"{where} has a scatterer, which the dose engine does not model.")
    for device in items(beam, "IonBeamLimitingDeviceSequence"):
        if "MLC" in text(device, "RTBeamLimitingDeviceType"):
            raise InputError(
                f"{where} has a multileaf collimator, which the dose engine does not model."
            )


def _refuse_cutting_jaws(state: Dataset, spots_mm: FloatArray, here: str) -> None:
    """The jaws may be turned, so the nearest must clear the furthest spot."""
    for jaws in items(state, "BeamLimitingDevicePositionSequence"):
        low, high = numbers(jaws, "LeafJawPositions", here, 2)
        if min(-low, high) < np.abs(spots_mm).max() + _JAW_CLEARANCE_MM:
            raise InputError(
                f"{here} has jaws close to its spots, which the dose engine does not model."
            )


def _beams(stored: StoredBeam, machine: Machine, notes: list[str]) -> list[Beam]:
    beam, meterset, where = stored.dataset, stored.meterset, stored.where
    points, final = control_points(stored, "IonControlPointSequence")
    state, settings, total = Dataset(), {}, 0.0
    runs: list[tuple[Aim, list[Layer]]] = []
    for index, point in enumerate(points):
        here = f"{where}, control point {index},"
        for keyword in _CARRIED:
            if has(point, keyword):
                state[keyword] = point[keyword]
        for setting in items(point, "RangeShifterSettingsSequence"):
            settings[text(setting, "ReferencedRangeShifterNumber")] = setting
        if "ScanSpotMetersetWeights" not in point:
            continue
        weights = numbers(point, "ScanSpotMetersetWeights", here)
        if weights.min() < 0:
            raise InputError(f"{here} has a negative spot weight.")
        if not weights.any():
            continue
        total += weights.sum()
        spots = numbers(point, "ScanSpotPositionMap", here, 2 * len(weights)).reshape(-1, 2)
        if np.abs(spots).max() > _FURTHEST_SPOT_MM:
            raise InputError(f"{here} has a spot more than {_FURTHEST_SPOT_MM:g} mm off the axis.")
        _refuse_cutting_jaws(state, spots, here)
        aim = read_aim(state, points[index + 1 : index + 2], stored.position, here)
        aim = replace(aim, shifter=read_shifter(beam, settings, state, machine, here, notes))
        energy = number(state, "NominalBeamEnergy", here)
        per_weight, pencil = meterset / final, pencil_at(machine, energy)
        if text(beam, "PrimaryDosimeterUnit") == "NP":
            per_weight /= pencil.particles_per_mu
        if not machine.continuous and all(
            abs(e.nominal_mev - energy) > SAME_ENERGY_MEV for e in machine.energies
        ):
            notes.append(
                "The plan has energies that the machine does not list. They were interpolated."
            )
        if not runs or runs[-1][0] != aim:
            runs.append((aim, []))
        runs[-1][1].append(Layer(energy, spots[weights > 0], weights[weights > 0] * per_weight))
    if meterset and abs(total - final) > 1e-3 * final:
        raise InputError(
            f"{where} has spot weights that sum to {total:g}, but a final cumulative weight of "
            f"{final:g}, so its metersets are ambiguous. Export the plan again."
        )
    return [Beam(aim, tuple(layers)) for aim, layers in runs]
