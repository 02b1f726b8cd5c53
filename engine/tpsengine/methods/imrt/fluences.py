"""A beam's bixels as a field to be weighed."""

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.dose.photons.fluence import Bixels, Projection
from tpsengine.dose.photons.view import PhotonView
from tpsengine.methods.fields import Field
from tpsengine.methods.imrt.lattice import Lattice
from tpsengine.methods.problem import PhotonProblem

_ROUGHNESS = 0.002  # for a smoothing of 1, between bixels of 5 mm


def course_view(problem: PhotonProblem, view: PhotonView) -> PhotonView:
    """With the dose that objectives speak of."""
    return PhotonView(
        view.places_mm, view.doses * np.float32(problem.fractions * problem.rbe), view.weights
    )


def fluence_field(projection: Projection, lattice: Lattice, smoothing: float) -> Field:
    bixels, used = Bixels(projection, lattice.x_edges_mm, lattice.y_edges_mm), lattice.used
    number = np.cumsum(used).reshape(used.shape) - 1
    along, across = used[:, 1:] & used[:, :-1], used[1:] & used[:-1]
    first = np.append(number[:, :-1][along], number[:-1][across])
    second = np.append(number[:, 1:][along], number[1:][across])
    # A step along the leaves' travel costs a segment, and one between two leaves far less.
    width_mm = lattice.x_edges_mm[1] - lattice.x_edges_mm[0]
    shares = (
        np.repeat([(5 / width_mm) ** 2, 0.3], [along.sum(), across.sum()]) * _ROUGHNESS * smoothing
    )
    count = int(used.sum())

    def roughness(weights: FloatArray) -> FloatArray:
        steps = shares * (weights[second] - weights[first])
        return np.asarray(
            np.bincount(second, steps, count) - np.bincount(first, steps, count), float
        )

    return Field(
        count,
        lambda weights: bixels.forward(lattice.fluence(weights)),
        lambda slopes: bixels.adjoint(slopes)[used],
        roughness,
    )
