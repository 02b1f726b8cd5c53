"""A plan's dose, its statistical uncertainty and its LET."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.dose.engine import FinalDose, Statistics
from tpsengine.dose.monte_carlo.chance import stream
from tpsengine.dose.monte_carlo.spots import Spots, dealt
from tpsengine.machines.ions.model import Machine
from tpsengine.memory import require_memory
from tpsengine.parallel import each, pieces, thread_count
from tpsengine.patient.model import Patient
from tpsengine.plans.ions import IonPlan
from tpsengine.progress import Progress, silent

DEFAULT_UNCERTAINTY = 0.01
MOST_PROTONS = 1_000_000_000  # unless a count is given
_LEAST_BATCHES, _TRIAL_BATCH, _LARGEST_BATCH = 16, 25_000, 400_000


@dataclass(frozen=True)
class Effort:
    """It stops at whichever comes first. With neither, at the default uncertainty."""

    protons: int | None = None
    uncertainty: float | None = (
        None  # relative, in the mean where the dose is over half its greatest
    )
    seed: int = 0
    purpose: int = 0  # each gets other protons from one seed

    @property
    def wanted(self) -> float:
        """The uncertainty to stop at, or 0."""
        return self.uncertainty or (0.0 if self.protons else DEFAULT_UNCERTAINTY)


def simulate(
    patients: Sequence[Patient],
    machine: Machine,
    plan: IonPlan,
    effort: Effort,
    progress: Progress = silent,
    power_scale: float = 1.0,
) -> FinalDose:
    """Each beam has its own patient, and they differ only in their matter."""
    progress("Simulating protons", 0.0)
    voxels, size = patients[0].voxels, patients[0].grid.size
    require_memory((32 * thread_count() + 60) * size, "Monte Carlo on this grid", "Raise grid_mm.")
    spots = Spots(patients, machine, plan.beams, power_scale)
    metersets = np.concatenate([layer.metersets for beam in plan.beams for layer in beam.layers])
    particles, most = metersets * spots.protons_per_mu, effort.protons or MOST_PROTONS

    def batch(numbered: tuple[int, int]) -> FloatArray:
        keys = effort.seed, effort.purpose, numbered[0]
        counts = dealt(particles, numbered[1], np.random.default_rng(keys).random())
        return spots.shoot(counts, stream(*keys))[0].take(voxels, axis=0)

    sums, squares = np.zeros((len(voxels), 2)), np.zeros(len(voxels))
    done, batches, uncertainty, sigma = 0, 0, 0.0, squares
    needed = min(most, _LEAST_BATCHES * _TRIAL_BATCH) if effort.wanted else most
    while done < needed:
        sizes, is_trial = _batch_sizes(needed - done, batches), effort.wanted and not done
        for wave in pieces(len(sizes), 3 * thread_count()):
            _add(each(batch, enumerate(sizes[wave], batches)), sizes[wave], sums, squares)
            done, batches = done + sum(sizes[wave]), batches + len(sizes[wave])
            progress("Simulating protons", 0.0 if is_trial else done / needed)
        sigma = np.sqrt(
            np.maximum(squares - sums[:, 0] ** 2 / done, 0) * done / max(batches - 1, 1)
        )
        high = patients[0].inside & (sums[:, 0] > sums[patients[0].inside, 0].max(initial=0) / 2)
        # The mean of variances, since that of a few batches' standard deviations is too low.
        uncertainty = (
            float(np.mean((sigma[high] / sums[high, 0]) ** 2)) ** 0.5 if high.any() else 0.0
        )
        if 0 < effort.wanted < uncertainty:
            needed = min(most, int(1.02 * done * (uncertainty / effort.wanted) ** 2))
    scale = spots.gy_per_mev * plan.fractions * particles.sum() / done
    statistics = Statistics(
        (scale * sigma).astype(np.float32),
        (sums[:, 1] / np.maximum(sums[:, 0], 1e-30)).astype(np.float32),
        done,
        uncertainty,
        effort.wanted,
    )
    return FinalDose((scale * sums[:, 0]).astype(np.float32), statistics)


def _add(
    tallies: list[FloatArray], counts: list[int], sums: FloatArray, squares: FloatArray
) -> None:
    def add(part: slice) -> None:
        for tally, count in zip(tallies, counts, strict=True):
            sums[part] += tally[part]
            squares[part] += tally[part, 0].astype(np.float64) ** 2 / count

    each(add, pieces(len(sums), 1 << 15))


def _batch_sizes(protons: int, batches_so_far: int) -> list[int]:
    """They do not depend on the number of cores."""
    least = max(_LEAST_BATCHES - batches_so_far, 4)
    count = min(max(least, 4 * -(-protons // (4 * _LARGEST_BATCH))), protons)
    return [protons * (n + 1) // count - protons * n // count for n in range(count)]
