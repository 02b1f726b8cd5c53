"""Reading a static or step-and-shoot RT Plan, ours or a vendor's, for a given linac."""

from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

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
from tpsengine.errors import InputError, TooLargeError
from tpsengine.machines.linac import Linac
from tpsengine.photon_plan import MOST_SEGMENTS, PhotonBeam, PhotonPlan, Segment

_AXES = {"X": "X", "ASYMX": "X", "Y": "Y", "ASYMY": "Y", "MLCX": "MLCX"}
_STILL_MM, _FURTHEST_MM = 0.05, 500.0


def read_photon_plan(dataset: Dataset, linac: Linac, ct_position: str) -> ReadPlan:
    """A DICOM beam becomes several if its angles change between segments."""
    beams: list[PhotonBeam] = []
    boli: list[frozenset[int]] = []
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
            beams += _beams(stored, linac, notes)
            boli += [stored.boli] * (len(beams) - len(boli))
    if not beams:
        raise InputError("The plan has no treatment beam with a meterset and an opening.")
    return ReadPlan(
        PhotonPlan(tuple(beams), fractions), linac, tuple(boli), tuple(dict.fromkeys(notes))
    )


def _refuse_unsupported(beam: Dataset, linac: Linac, where: str) -> None:
    if (kind := text(beam, "RadiationType")) != "PHOTON":
        raise InputError(f'{where} has the radiation type "{kind}". Only PHOTON is supported.')
    if (unit := text(beam, "PrimaryDosimeterUnit")) not in ("", "MU"):
        raise InputError(f'{where} counts its meterset in "{unit}", not in MU.')
    if any(
        text(one, "FluenceMode") == "NON_STANDARD"
        for one in items(beam, "PrimaryFluenceModeSequence")
    ):
        raise InputError(
            f"{where} has a non-standard fluence, such as FFF. Only flat beams are supported."
        )
    if items(beam, "ApplicatorSequence"):
        raise InputError(
            f"{where} has an applicator or cone, which the dose engine does not model."
        )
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
    points, final = control_points(stored, "ControlPointSequence")
    where, half = stored.where, linac.collimator.half_field_mm
    weights = np.array([number(point, "CumulativeMetersetWeight", where) for point in points])
    if points and (
        weights[0] or (np.diff(weights) < 0).any() or abs(weights[-1] / final - 1) > 1e-3
    ):
        raise InputError(
            f"{where} has cumulative weights that do not rise from 0 to its final one."
        )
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
        for keyword in CARRIED:
            if has(point, keyword):
                state[keyword] = point[keyword]
        positions |= _positions(point, declared, len(edges) - 1, here)
        if not (mu := (weights[index + 1] - weights[index]) * stored.meterset / final):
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
        if abs((energy := number(state, "NominalBeamEnergy", here)) - linac.energy_mv) > 0.01:
            raise InputError(
                f'{here} is of {energy:g} MV, and machine "{linac.name}" of '
                f"{linac.energy_mv:g} MV. Use the machine that the plan was made for."
            )
        turn = number(state, "BeamLimitingDeviceAngle", here)
        segment = Segment(
            positions["MLCX"].reshape(2, -1), np.array([positions["X"], positions["Y"]]), float(mu)
        )
        if not beams or (beams[-1].aim, beams[-1].collimator_deg) != (aim, turn):
            beams.append(PhotonBeam(aim, edges, (), turn))
        beams[-1] = replace(beams[-1], segments=(*beams[-1].segments, segment))
    return [beam for beam in beams if any(np.diff(one.jaws_mm).all() for one in beam.segments)]


def _positions(
    point: Dataset, declared: dict[str, Dataset], pairs: int, here: str
) -> dict[str, FloatArray]:
    found = {}
    for device in items(point, "BeamLimitingDevicePositionSequence"):
        if (
            axis := _AXES.get(kind := text(device, "RTBeamLimitingDeviceType"), "")
        ) not in declared:
            raise InputError(f'{here} sets the device "{kind}", which the beam does not have.')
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
