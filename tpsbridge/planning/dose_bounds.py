"""From an arc's `dose_bounds` to the voxels in which they must hold."""

import itertools
from collections.abc import Iterator

import numpy as np

from tpsbridge.planning.shares import Shares
from tpsbridge.protocol.methods import ArcMethod
from tpsbridge.protocol.schema import Protocol
from tpsengine.errors import InputError
from tpsengine.geometry.margins import interpolated_from
from tpsengine.methods.problem import DoseBound
from tpsengine.optimisation.objectives import Objective


def dose_bounds(protocol: Protocol, shares: Shares) -> tuple[DoseBound, ...]:
    return _compatible(tuple(_bounds(protocol, shares)))


def _bounds(protocol: Protocol, shares: Shares) -> Iterator[DoseBound]:
    """They hold in every voxel from which an ROI's dose is interpolated, and so all through it."""
    for one in protocol.method.dose_bounds if isinstance(protocol.method, ArcMethod) else ():
        if not shares.volume_cc(one.roi):
            raise InputError(
                f'ROI "{one.roi}" of dose_bounds has no volume inside the external contour.'
            )
        patient = shares.anatomy.patient
        corners = interpolated_from(shares.anatomy.find(one.roi).shape, patient.grid)
        voxels = np.flatnonzero(corners.ravel()[patient.voxels])
        for kind, dose_gy in (("min", one.min_gy), ("max", one.max_gy)):
            if dose_gy:
                volumes = np.full(len(voxels), 1 / len(voxels))
                yield DoseBound(one.roi, Objective(kind, voxels, volumes, dose_gy, 1.0))


def _compatible(bounds: tuple[DoseBound, ...]) -> tuple[DoseBound, ...]:
    for low, high in itertools.permutations(bounds, 2):
        if (
            (low.limit.kind, high.limit.kind) == ("min", "max")
            and low.limit.dose_gy >= high.limit.dose_gy
            and np.isin(low.limit.voxels, high.limit.voxels).any()
        ):
            raise InputError(
                f'dose_bounds ask for at least {low.limit.dose_gy:g} Gy in "{low.name}" and at '
                f'most {high.limit.dose_gy:g} Gy in "{high.name}", but the two share voxels of the '
                "dose grid. Widen the bounds, or lower grid_mm if the ROIs do not touch."
            )
    return bounds
