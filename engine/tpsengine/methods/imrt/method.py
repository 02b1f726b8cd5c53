"""The `imrt` method: fluence, then segments, then their leaves."""

from dataclasses import replace

import numpy as np

from tpsengine.dose.photons.fluence import Projection
from tpsengine.errors import InputError
from tpsengine.memory import require_memory
from tpsengine.methods.fields import Weighed, improve, newcomers
from tpsengine.methods.imrt.apertures import Apertures, Limits, refine
from tpsengine.methods.imrt.fluences import course_view, fluence_field
from tpsengine.methods.imrt.lattice import Lattice, lay_bixels
from tpsengine.methods.imrt.sequencing import sequence, sweep_mu, widened
from tpsengine.methods.problem import PhotonProblem, Solution
from tpsengine.methods.targets import target_voxels
from tpsengine.notes import Caution
from tpsengine.optimisation.sampling import Sample, sample_rows
from tpsengine.plans.photons import PhotonPlan
from tpsengine.progress import Progress

SEGMENTS_A_BEAM, LEAST_AREA_CM2 = 20, 4.0
_FLUENCE_SHARES, _APERTURE_SHARES = (0.1, 0.2), (0.25, 0.25, 0.2)  # of the iterations
_NODE_MM = 1.5
_BYTES_A_VOXEL_AND_BEAM = 70


def solve(
    problem: PhotonProblem,
    progress: Progress,
    bixel_mm: float,
    smoothing: float,
    max_segments: int | None,
    min_mu: float,
    min_area_cm2: float | None,
    iterations: int,
) -> Solution[PhotonPlan]:
    engine, collimator = problem.engine, problem.engine.machine.collimator
    patient, target = engine.patient, target_voxels(problem.objectives)
    max_segments = max_segments or SEGMENTS_A_BEAM * len(problem.beams)
    if max_segments < len(problem.beams):
        raise InputError(f"max_segments is {max_segments}, and each beam needs at least one.")
    require_memory(
        _BYTES_A_VOXEL_AND_BEAM * len(patient.voxels) * len(problem.beams),
        f"Optimising {len(problem.beams)} beams on a grid of {patient.grid.spacing_mm[0]:g} mm",
        "Raise grid_mm, or use fewer beams.",
    )
    views, lattices = [], []
    for number, request in enumerate(problem.beams):
        progress("Tracing beams", number / len(problem.beams))
        views.append(engine.view(request.aim))
        places, voxel_mm = views[-1].places_mm[:, target], patient.grid.spacing_mm[0]
        lattices.append(lay_bixels(request.aim, places, collimator, bixel_mm, voxel_mm))
    limits = Limits(collimator, min_mu, _least_area_mm2(lattices, min_area_cm2))
    sparse, everywhere, costs = patient.thinned(), np.ones(len(patient.voxels), bool), list[float]()

    def on_iteration(cost: float) -> None:
        costs.append(cost)
        progress("Optimising", min(len(costs) / iterations, 1.0))

    def project(sample: Sample | None) -> list[Projection]:
        own = views if sample is None else [view.select(sample.rows) for view in views]
        return [
            Projection(
                course_view(problem, view), engine.machine.sigmas_mm, lattice.jaws_mm, _NODE_MM
            )
            for view, lattice in zip(own, lattices, strict=True)
        ]

    progress("Optimising", 0.0)
    whole = [fluence_field(*own, smoothing) for own in zip(project(None), lattices, strict=True)]
    weighed = newcomers(whole, problem.objectives, np.zeros(len(sparse)))
    for share in _FLUENCE_SHARES:
        dose = np.sum(
            [f.forward(one.weights) for f, one in zip(whole, weighed, strict=True)], axis=0
        )
        sample = sample_rows(problem.objectives, dose, sparse, everywhere)
        fields = (
            fluence_field(*own, smoothing) for own in zip(project(sample), lattices, strict=True)
        )
        weighed = [replace(one, field=field) for one, field in zip(weighed, fields, strict=True)]
        weighed = improve(weighed, sample.objectives, round(share * iterations), on_iteration)[0]
    fluence_cost = costs[-1] if costs else 0.0

    found = _sequenced(weighed, lattices, max_segments, limits)
    notes = [
        f"Beam {n + 1} was left out, since it got no segment."
        for n in range(len(views))
        if n not in found
    ]
    views, lattices, beams = (
        [views[n] for n in found],
        [lattices[n] for n in found],
        [*found.values()],
    )

    def plan() -> PhotonPlan:
        return PhotonPlan(tuple(beam.beam(collimator) for beam in beams), problem.fractions)

    for done, share in enumerate(_APERTURE_SHARES, 1):
        sample = sample_rows(
            problem.objectives, engine.dose_gy(plan()) * problem.rbe, sparse, everywhere
        )
        last, budget = done == len(_APERTURE_SHARES), round(share * iterations)
        beams = refine(
            beams, project(sample), sample.objectives, limits, smoothing, budget, last, on_iteration
        )
    most = collimator.overtravel_mm
    if any(np.abs(lattice.jaws_mm[0]).min() > most for lattice in lattices):
        notes.append(
            Caution("Closed leaves meet in a field this wide. What leaks there is not in the dose.")
        )
    return Solution(
        plan(),
        {"iterations": len(costs), "fluence_cost": float(f"{fluence_cost:.6g}")},
        tuple(notes),
        {"max_segments": max_segments, "min_area_cm2": limits.least_area_mm2 / 100},
        costs=tuple(costs),
    )


def _least_area_mm2(lattices: list[Lattice], asked_cm2: float | None) -> float:
    smallest_cm2 = min(float(one.used.sum(axis=1) @ one.areas_mm2) for one in lattices) / 100
    if asked_cm2 is None:
        return 100 * min(LEAST_AREA_CM2, round(smallest_cm2 / 6, 1))
    if asked_cm2 > smallest_cm2:
        raise InputError(
            f"min_area_cm2 is {asked_cm2:g}, but the target and its margin cover only "
            f"{smallest_cm2:.3g} cm² in one beam. Lower it."
        )
    return 100 * asked_cm2


def _sequenced(
    weighed: list[Weighed], lattices: list[Lattice], most: int, limits: Limits
) -> dict[int, Apertures]:
    """By the beam's number. A beam gets segments by the root of its MU."""
    maps = [lattice.fluence(one.weights) for lattice, one in zip(lattices, weighed, strict=True)]
    totals = np.array([sweep_mu(fluence) for fluence in maps])
    needs = np.cumsum(np.sqrt(totals) + 1e-9)
    counts = 1 + np.diff(np.round((most - len(maps)) * needs / needs[-1]), prepend=0)
    found = {}
    for number, (lattice, fluence, total) in enumerate(zip(lattices, maps, totals, strict=True)):
        if total > limits.least_mu / 2:
            count = int(np.clip(total / limits.least_mu, 1, counts[number]))
            leaves = sequence(fluence, lattice.x_edges_mm, count)
            left, right = widened(
                leaves, lattice.outline_mm, np.diff(lattice.y_edges_mm), limits.least_area_mm2
            )
            mu = np.full(count, max(total / count, limits.least_mu))
            found[number] = Apertures(lattice, mu, (left + right) / 2, right - left)
    if not found:
        raise InputError(
            "No segment is left: the objectives are best met with no dose, or min_mu "
            f"({limits.least_mu:g}) is far above what a beam needs."
        )
    return found
