"""The beams' central axes, projected on the report's three planes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.plans.aim import Aim
from tpsengine.plans.ions import Beam, IonPlan
from tpsengine.plans.photons import PhotonBeam, PhotonPlan

_ARC_STEP_DEG = 4.0
_END_ON = 0.05  # an axis with less of its length in a plane is seen as a point


@dataclass(frozen=True)
class Plane:
    name: str
    across: int  # the patient's axes: 0 is x
    down: int
    through: int
    sides: str  # left, right, top and bottom


PLANES = (
    Plane("Axial", 0, 1, 2, "RLAP"),
    Plane("Coronal", 0, 2, 1, "RLHF"),
    Plane("Sagittal", 1, 2, 0, "APHF"),
)


def projected(
    plan: IonPlan | PhotonPlan, beam_numbers: Sequence[int], plane: Plane
) -> dict[str, Any]:
    """What `beams.js` draws. Beams that fall on one line share it, and an arc gets its ends'."""
    aims: dict[int, list[Aim]] = {}
    for index, number in enumerate(beam_numbers):
        aims.setdefault(number, []).extend(_aims(plan.beams[index]))
    lines: dict[tuple[tuple[float, ...], ...], list[int]] = {}
    arcs = {number: own for number, own in aims.items() if _is_curve(own, plane)}
    for number, own in aims.items():
        for aim in (own[0], own[-1]) if number in arcs else own:
            if (heading := _heading(aim, plane)) or len(own) == 1:
                lines.setdefault((_isocentre(aim, plane), heading), []).append(number)
    return {
        "axes": [
            {"isocentre": isocentre, "heading": heading or None, "label": _listed(numbers)}
            for (isocentre, heading), numbers in lines.items()
        ],
        "arcs": [
            {
                "isocentre": _isocentre(own[0], plane),
                "stops": [_travel(aim, plane).round(3).tolist() for aim in own],
            }
            for own in arcs.values()
        ],
    }


def _aims(beam: Beam | PhotonBeam) -> list[Aim]:
    if not (isinstance(beam, PhotonBeam) and beam.is_arc):
        return [beam.aim]
    ends = [angle for one in beam.segments for angle in one.end.gantry_deg]
    turned = np.linspace(min(ends), max(ends), int(np.ptp(ends) / _ARC_STEP_DEG) + 2)
    return [replace(beam.aim, gantry_deg=beam.aim.gantry_deg + one) for one in turned.tolist()]


def _is_curve(stops: Sequence[Aim], plane: Plane) -> bool:
    """An arc that is seen edge-on is not: like a fixed beam, it falls on one line."""
    return bool(np.linalg.matrix_rank([_travel(aim, plane) for aim in stops], tol=1e-6) > 1)


def _isocentre(aim: Aim, plane: Plane) -> tuple[float, ...]:
    return tuple(round(aim.isocenter_mm[axis], 1) for axis in (plane.across, plane.down))


def _travel(aim: Aim, plane: Plane) -> FloatArray:
    travel = aim.axes()[2]
    return np.array([travel[plane.across], travel[plane.down]])


def _heading(aim: Aim, plane: Plane) -> tuple[float, ...]:
    """The direction of travel in the plane, of length 1. Empty for a beam that is seen end-on."""
    travel = _travel(aim, plane)
    length = float(np.linalg.norm(travel))
    return tuple((travel / length).round(3).tolist()) if length > _END_ON else ()


def _listed(numbers: Sequence[int]) -> str:
    """As "1, 3-6"."""
    steps = groupby(enumerate(sorted(set(numbers))), lambda pair: pair[1] - pair[0])
    runs = [[str(number) for _, number in run] for _, run in steps]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs)
