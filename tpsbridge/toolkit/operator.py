"""A case's dose operator, for a researcher's own optimiser."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from tpsbridge.arguments import require_type
from tpsbridge.case.model import Case
from tpsbridge.equipment.catalogue import on_disk
from tpsbridge.planning.outcome import result_of
from tpsbridge.planning.pipeline import set_up
from tpsbridge.planning.problem import Posed, pose
from tpsbridge.planning.stopwatch import Stopwatch
from tpsbridge.protocol.methods import Impt, Imrt
from tpsbridge.protocol.schema import Protocol
from tpsbridge.result.model import Result
from tpsengine.arrays import FloatArray, IntArray
from tpsengine.errors import InputError
from tpsengine.geometry.grid import Grid
from tpsengine.methods.given import GivenBixels, GivenSpots
from tpsengine.methods.problem import IonProblem, PhotonProblem
from tpsengine.parallel import computing
from tpsengine.progress import Progress

_NOTE = "The weights came from another optimiser. The protocol alone gives another plan."
_MOST_GY = 1e4


def influence(case: Case, protocol: Protocol) -> "Influence":
    """The dose of each spot or bixel of the protocol's `beams`, by the pencil beam."""
    require_type(case, Case, "read_case(path)")
    require_type(protocol, Protocol, "Protocol.read(path)")
    if protocol.arcs or not (protocol.beams or (protocol.previous and protocol.previous.beams)):
        raise InputError('influence needs a protocol with "beams" and no "arcs".')
    if protocol.biology:
        raise InputError('influence is linear, and a dose with "biology" is not. Leave that out.')
    if not isinstance(protocol.method, Imrt):
        protocol = protocol.replace(method=Impt())
    choices, watch = on_disk(protocol.machine, protocol.ct_calibration), Stopwatch(None, 0.0)
    with computing(watch.compiling):
        protocol = protocol.replace(angle_search=None)
        if (posed := pose(set_up(case, protocol, *choices, watch))).protocol.arcs:
            raise InputError("influence needs fixed beams, and the previous plan has arcs.")
        return Influence(posed)


class Influence:
    """What `influence` returns.

    `operator` goes from weights to the course's dose in Gy, with the RBE, on `grid`, flattened.
    A weight is the MU of a spot or bixel in one fraction. `beams` has each weight's beam, from 0.
    """

    def __init__(self, posed: Posed) -> None:
        self._posed, self._given = posed, _given(posed)
        self._voxels = posed.problem.patient.voxels
        self.grid: Grid = posed.problem.patient.grid
        self.beams: IntArray = self._given.beams
        self.operator: LinearOperator[np.float64] = LinearOperator(
            shape=(self.grid.size, len(self.beams)),
            matvec=self._forward,
            rmatvec=self._adjoint,
            dtype=np.float64,
        )

    def _forward(self, weights: FloatArray) -> FloatArray:
        dose = np.zeros(self.grid.size)
        dose[self._voxels] = self._given.operator.forward(np.ravel(weights).astype(np.float64))
        return dose

    def _adjoint(self, slopes: FloatArray) -> FloatArray:
        own = np.ravel(slopes)[self._voxels].astype(np.float64)
        return np.asarray(self._given.operator.adjoint(own), np.float64)

    def plan(self, weights: ArrayLike, *, progress: Progress | None = None) -> Result:
        """A deliverable plan, with its final dose held against the protocol's goals."""
        checked, posed = self._checked(weights), self._posed
        protocol, watch = posed.protocol, Stopwatch(progress, posed.setting.case.reading_s)
        if errors := protocol.robustness:
            evaluated = errors.model_copy(update={"optimise": False})
            protocol = protocol.model_copy(update={"robustness": evaluated})
        setting = replace(posed.setting, watch=watch)
        with computing(watch.compiling):
            solution = self._given.solution(checked, watch)
            posed = replace(posed, setting=setting, protocol=protocol, notes=[*posed.notes, _NOTE])
            return result_of(posed, solution)

    def _checked(self, weights: ArrayLike) -> FloatArray:
        given = np.array(weights, np.float64)
        if given.shape not in ((len(self.beams),), (len(self.beams), 1)):
            raise InputError(
                f"Give {len(self.beams)} weights, not an array of shape {given.shape}."
            )
        if not np.isfinite(given).all() or given.min() < 0:
            raise InputError("The weights must be finite, and none may be negative.")
        if not 0 < (top_gy := self._forward(given).max()) <= _MOST_GY:
            raise InputError(
                f"The weights give a maximum dose of {top_gy:.3g} Gy. Each is the MU of one "
                "fraction, so check their scale."
            )
        return given.ravel()


def _given(posed: Posed) -> GivenSpots | GivenBixels:
    match posed.problem, posed.protocol.method:
        case IonProblem() as problem, _:
            return GivenSpots(problem)
        case PhotonProblem() as problem, Imrt() as keys:
            return GivenBixels(problem, keys.build(), posed.setting.watch)
    raise TypeError("The method is not for this kind of problem.")
