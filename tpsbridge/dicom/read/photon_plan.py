"""Reading a static or step-and-shoot RT Plan, ours or a vendor's, for a given linac."""

from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

from tpsbridge.dicom.read.accessories import about_flattening
from tpsbridge.dicom.read.plans import (
    CARRIED,
    ReadPhotonPlan,
    StoredBeam,
    carry,
    final_weight,
    read_aim,
    read_fractions,
    treatment_beams,
)
from tpsbridge.dicom.values import has, items, number, numbers, reading, text
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError, TooLargeError
from tpsengine.machines.linacs.model import Linac
from tpsengine.plans.photons import MOST_SEGMENTS, PhotonBeam, PhotonPlan, Segment

_AXES = {"X": "X", "ASYMX": "X", "Y": "Y", "ASYMY": "Y", "MLCX": "MLCX"}
_STILL_MM, _FURTHEST_MM = 0.05, 500.0


def read_photon_plan(dataset: Dataset, linac: Linac, ct_position: str) -> ReadPhotonPlan:
    """A DICOM beam becomes several if its angles change between segments."""
    beams: list[PhotonBeam] = []
    sources: list[StoredBeam] = []
    notes: list[str] = []
    with reading("The plan"):
        fractions = read_fractions(dataset)
        stored_points = sum(
            len(items(b, "ControlPointSequence")) for b in items(dataset, "BeamSequence")
        )
        if stored_points > 2 * MOST_SEGMENTS:
            raise TooLargeError(f"The plan has more than {2 * MOST_SEGMENTS:,} control points.")
        for stored in treatment_beams(dataset, "BeamSequence", linac.name, ct_position, notes):
            _refuse_unsupported(stored.dataset, linac, stored.where)
            notes += about_flattening(stored.dataset, stored.points, stored.where)
            if not (own := _beams(stored, linac, notes)):
                notes.append(f"{stored.where} is empty: its jaws are closed, and it was left out.")
            beams += own
            sources += [stored] * len(own)
    if not beams:
        raise InputError("The plan has no treatment beam with a meterset and an opening.")
    return ReadPhotonPlan(
        tuple(sources), tuple(dict.fromkeys(notes)), PhotonPlan(tuple(beams), fractions), linac
    )


def _refuse_unsupported(beam: Dataset, linac: Linac, where: str) -> None:
    if (kind := text(beam, "RadiationType")) != "PHOTON":
        raise InputError(f'{where} has the radiation type "{kind}". Only PHOTON is supported.')
    if (unit := text(beam, "PrimaryDosimeterUnit")) not in ("", "MU"):
        raise InputError(f'{where} counts its meterset in "{unit}", not in MU.')
    if has(beam, "SourceAxisDistance"):
        distance = number(beam, "SourceAxisDistance", where)
        if abs(distance - linac.source_distance_mm) > 1:
            raise InputError(
                f"{where} has its source {distance:g} mm from the isocentre, and machine "
                f'"{linac.name}" {linac.source_distance_mm:g} mm. Use the plan\'s own machine.'
            )
    kinds = [
        text(one, "RTBeamLimitingDeviceType") for one in items(beam, "BeamLimitingDeviceSequence")
    ]
    if not set(kinds) <= set(_AXES) or len({_AXES[kind] for kind in kinds}) < len(kinds):
        raise InputError(
            f"{where} has the devices {', '.join(kinds)}. Only jaws and one MLCX are supported."
        )


def _beams(stored: StoredBeam, linac: Linac, notes: list[str]) -> list[PhotonBeam]:
    points, shares = stored.points, _cumulative_shares(stored)
    where, half = stored.where, linac.collimator.half_field_mm
    declared = {
        _AXES[text(one, "RTBeamLimitingDeviceType")]: one
        for one in items(stored.dataset, "BeamLimitingDeviceSequence")
    }
    edges = np.array([-half, half])
    if "MLCX" in declared:
        edges = numbers(declared["MLCX"], "LeafPositionBoundaries", where)
        if len(edges) < 2 or (np.diff(edges) <= 0).any():
            raise InputError(f"{where} has leaf boundaries that do not rise.")
        if not np.array_equal(edges, linac.collimator.leaf_edges_mm):
            notes.append("The plan's own leaf widths were used, with the machine's transmission.")
    # A device that the beam does not declare stands wide open.
    positions = {
        axis: np.array([-half, half]) for axis in ("X", "Y", "MLCX") if axis not in declared
    }
    state, beams = Dataset(), list[PhotonBeam]()
    for index, (point, following) in enumerate(zip(points, points[1:], strict=False)):
        here = f"{where}, control point {index},"
        carry(state, point, CARRIED)
        positions |= _positions(point, declared, len(edges) - 1, here)
        if not (mu := (shares[index + 1] - shares[index]) * stored.meterset):
            continue
        if len(positions) < 3 or not declared:
            raise InputError(f"{here} does not say where all its jaws and leaves are.")
        after = _positions(following, declared, len(edges) - 1, here)
        if any(np.abs(own - positions[axis]).max() > _STILL_MM for axis, own in after.items()):
            raise InputError(
                f"{here} moves its leaves or jaws with the beam on. Only static and step-and-shoot "
                "plans are supported."
            )
        aim = read_aim(state, [following], stored.position, here)
        _require_energy(state, linac, here)
        if has(following, "NominalBeamEnergy"):
            _require_energy(following, linac, here)
        turn = number(state, "BeamLimitingDeviceAngle", here)
        segment = Segment(
            positions["MLCX"].reshape(2, -1), np.array([positions["X"], positions["Y"]]), float(mu)
        )
        if not beams or (beams[-1].aim, beams[-1].collimator_deg) != (aim, turn):
            beams.append(PhotonBeam(aim, edges, (), turn))
        beams[-1] = replace(beams[-1], segments=(*beams[-1].segments, segment))
    return [beam for beam in beams if any((np.diff(s.jaws_mm) > 0).all() for s in beam.segments)]


def _cumulative_shares(stored: StoredBeam) -> FloatArray:
    """Of the meterset, at each control point. A static field of two needs no weights."""
    keyword, where = "CumulativeMetersetWeight", stored.where
    if len(stored.points) == 2 and not any(has(point, keyword) for point in stored.points):
        return np.array([0.0, 1.0])
    shares = np.array([number(point, keyword, where) for point in stored.points]) / final_weight(
        stored
    )
    if len(shares) < 2 or shares[0] or (np.diff(shares) < 0).any() or abs(shares[-1] - 1) > 1e-3:
        raise InputError(
            f"{where} has cumulative weights that do not rise from 0 to its final one."
        )
    return np.asarray(shares)


def _require_energy(point: Dataset, linac: Linac, here: str) -> None:
    if abs((energy := number(point, "NominalBeamEnergy", here)) - linac.energy_mv) > 0.01:
        raise InputError(
            f'{here} is of {energy:g} MV, and machine "{linac.name}" of '
            f"{linac.energy_mv:g} MV. Use the machine that the plan was made for."
        )


def _positions(
    point: Dataset, declared: dict[str, Dataset], pairs: int, here: str
) -> dict[str, FloatArray]:
    found = {}
    for device in items(point, "BeamLimitingDevicePositionSequence"):
        if (
            axis := _AXES.get(kind := text(device, "RTBeamLimitingDeviceType"), "")
        ) not in declared:
            raise InputError(f'{here} sets the device "{kind}", which the beam does not have.')
        if axis in found:
            raise InputError(f'{here} sets the device "{kind}" twice.')
        found[axis] = own = numbers(
            device, "LeafJawPositions", here, 2 * (pairs if axis == "MLCX" else 1)
        )
        if (np.diff(own.reshape(2, -1), axis=0) < -_STILL_MM).any() or np.abs(
            own
        ).max() > _FURTHEST_MM:
            raise InputError(
                f"{here} has {kind} positions that cross, or lie far outside the field."
            )
    return found
