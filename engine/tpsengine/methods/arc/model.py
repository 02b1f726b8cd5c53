"""What every arc solver works on: the candidate layers, their dose, and the cost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tpsengine.arrays import BoolArray, FloatArray, IntArray
from tpsengine.dose.engine import DoseEngine
from tpsengine.dose.pencil_beam import layers as operator
from tpsengine.dose.pencil_beam.view import beam_frame
from tpsengine.memory import require_memory
from tpsengine.methods.arc.points import ControlPoint
from tpsengine.methods.arc.sequence import Limits, Menu
from tpsengine.methods.problem import IonProblem
from tpsengine.methods.targets import near_target
from tpsengine.optimisation.cost import cost_and_slopes, stiffness, wanted_dose
from tpsengine.optimisation.objectives import Objective
from tpsengine.optimisation.operators import Operator, on_fixed_rows
from tpsengine.optimisation.sampling import by_chance, sample_rows
from tpsengine.optimisation.start import even_weights
from tpsengine.optimisation.weights import Watch, WeightOptimiser
from tpsengine.plans.ions import IonPlan

_START_PASSES = 4
_NEAR_MM = 9.0  # round the target every voxel counts, and further out a sample
_BESIDE_MM = 25.0  # of the spots, beyond which a limit cannot be passed


@dataclass(frozen=True, eq=False)
class Choice:
    """A sequence of layers with its weights."""

    layers: IntArray
    metersets: FloatArray  # of all candidate spots, and 0 outside those layers
    cost: float
    unrepaired: "Choice | None" = None  # what a solver had found, if that broke the limits


@dataclass(frozen=True, eq=False)
class Model:
    menu: Menu
    points: Sequence[ControlPoint]
    voxels: IntArray  # the rows, among the patient's
    engine: DoseEngine[IonPlan]  # on those
    tables: operator.Tables
    objectives: tuple[Objective, ...]  # over the rows. Those that stand for bounds come last.
    curvatures: FloatArray  # of the cost in each spot's weight, roughly
    background: FloatArray  # what the final dose has beyond the tables'
    scenarios: int = 1  # the dose has the rows of each in turn
    robust: "Model | None" = None  # the one to finish on, if this has a scenario for each row

    @property
    def row_count(self) -> int:
        return len(self.background)

    @property
    def every_layer(self) -> IntArray:
        return np.arange(len(self.tables.spans))

    @property
    def layer_of_spot(self) -> IntArray:
        return np.repeat(self.every_layer, np.diff(self.tables.spans[:, 2:4]).ravel())

    def spots_of(self, layers: IntArray) -> IntArray:
        return operator.spots_of(self.tables, layers)

    def by_layer(self, values: FloatArray) -> FloatArray:
        """The sum over each layer's spots."""
        return np.add.reduceat(values, self.tables.spans[:, 2])

    def dose(self, layers: IntArray, metersets: FloatArray) -> FloatArray:
        return np.asarray(
            operator.forward(self.tables, layers, metersets, self.row_count) + self.background
        )

    def cost(self, layers: IntArray, metersets: FloatArray) -> tuple[float, FloatArray]:
        """And its slope against each row's dose."""
        return cost_and_slopes(self.objectives, self.dose(layers, metersets), self.scenarios)

    def choice(self, layers: IntArray, metersets: FloatArray) -> Choice:
        """With the weights of all other layers at 0, and without its layers that have none."""
        own, spots = np.zeros(len(metersets)), self.spots_of(layers)
        own[spots] = metersets[spots]
        return Choice(self.with_weight(layers, own), own, self.cost(layers, own)[0])

    def with_weight(self, layers: IntArray, metersets: FloatArray) -> IntArray:
        """Those of the layers that have any, or else all."""
        kept = layers[self.by_layer(metersets)[layers] > 0]
        return kept if len(kept) else layers

    def even_weights(self, layers: IntArray) -> FloatArray:
        """Weights that give the targets about the dose they want."""
        own = operator.Layers(self.tables, layers, self.row_count)
        wanted = wanted_dose(self.objectives, self.row_count)
        return own.among_all(even_weights(own, wanted, _START_PASSES, self.background))

    def optimiser(self, layers: IntArray) -> tuple[WeightOptimiser[Operator], operator.Layers]:
        """Of some layers' spots, and which those are."""
        own = operator.Layers(self.tables, layers, self.row_count)
        beamlets = on_fixed_rows(own, self.row_count // self.scenarios, self.curvatures[own.spots])
        return WeightOptimiser(
            beamlets, self.objectives, scenarios=self.scenarios, correction_gy=self.background
        ), own

    def descend(
        self, layers: IntArray, start: FloatArray, iterations: int, watch: Watch = lambda _: None
    ) -> Choice:
        """Improve some layers' weights."""
        optimiser, own = self.optimiser(layers)
        optimiser.watch = watch
        return self.choice(layers, own.among_all(optimiser.descend(start[own.spots], iterations)))

    def on_points(self, points: IntArray) -> "Model":
        """With only these control points."""
        menu, layers = self.menu, np.flatnonzero(np.isin(self.menu.points, points))
        numbers = np.searchsorted(points, menu.points[layers])
        return replace(
            self,
            menu=replace(menu, points=numbers, energies_mev=menu.energies_mev[layers]),
            points=[self.points[n] for n in points],
            tables=operator.of_layers(self.tables, layers),
            curvatures=self.curvatures[self.spots_of(layers)],
            robust=self.robust and self.robust.on_points(points),
        )

    def thinned(
        self, most_rows: int | None, dose: FloatArray, random: np.random.Generator
    ) -> "Model":
        """On a weighted sample of the rows, which favours those near a limit at this dose.

        With no `most_rows`, it has all that are near one.
        """
        chances = np.zeros(self.row_count)
        for one in self.objectives:
            near = np.clip(one.counted(dose) / max(0.85 * one.dose_gy, 1e-3), 0.5, 1) ** 4
            own = 1.0 if one.wants_dose else near * (0.3 if most_rows else 1)
            chances[one.voxels] = np.maximum(chances[one.voxels], own)
        if most_rows:
            chances = np.minimum(chances * most_rows / chances.sum(), 1)
        sample = by_chance(self.objectives, chances, random.random(), dose)
        rows = sample.rows
        return replace(
            self,
            voxels=self.voxels[rows],
            engine=self.engine.subset(rows),
            tables=operator.on_rows(self.tables, rows, self.row_count),
            objectives=sample.objectives,
            background=self.background[rows],
        )


def build_model(problem: IonProblem, points: Sequence[ControlPoint], limits: Limits) -> Model:
    patient, machine = problem.patient, problem.engine.machine
    beams = [point.candidates for point in points]
    heaviest = max(one.weight for one in problem.objectives)
    objectives = (*problem.objectives, *(replace(b.limit, weight=heaviest) for b in problem.bounds))
    sparse = patient.thinned()
    bounded = np.zeros(len(sparse), bool)
    for bound in problem.bounds:
        bounded[bound.limit.voxels] = True
    near = np.where(
        near_target(patient, problem.objectives, _NEAR_MM) | _in_a_beam(problem, points, bounded),
        1e9,
        0.0,
    )
    sample = sample_rows(objectives, near, sparse, _in_a_beam(problem, points, sparse))
    layer_count = sum(len(beam.energies_mev) for beam in beams)
    require_memory(
        (20 + 80 * len(problem.scenarios)) * len(sample.rows) * len(beams) + 150_000 * layer_count,
        f"An arc of {len(beams)} control points on a grid of {patient.grid.spacing_mm[0]:g} mm",
        "Raise grid_mm or the arcs' step.",
    )
    # The search gives each row one scenario, so that it costs no more than a nominal one.
    nominal, gy_scale = problem.engine.subset(sample.rows), problem.gy_scale
    engine = replace(nominal, scenarios=problem.scenarios)
    form = problem.linear_forms.whole
    tables = operator.layer_tables(engine, beams, gy_scale, weighting=form)
    every, count = np.arange(layer_count), len(sample.rows)
    menu = Menu(
        np.repeat(np.arange(len(beams)), [len(beam.energies_mev) for beam in beams]),
        np.concatenate([beam.energies_mev for beam in beams]),
        machine.times,
        limits,
    )
    curvatures = operator.adjoint(
        operator.squared(tables), every, stiffness(sample.objectives, count)
    )
    model = Model(
        menu=menu,
        points=points,
        voxels=sample.rows,
        engine=problem.on_voxels(engine, sample.rows),
        tables=tables,
        objectives=sample.objectives,
        curvatures=2 * curvatures + 1e-12,
        background=np.zeros(count, np.float32),
    )
    if len(problem.scenarios) == 1:
        return model
    robust = replace(
        model,
        engine=problem.on_voxels(nominal, sample.rows),
        tables=operator.layer_tables(nominal, beams, gy_scale, problem.scenarios, form),
        background=np.tile(model.background, len(problem.scenarios)),
        scenarios=len(problem.scenarios),
    )
    return replace(model, robust=robust)


def _in_a_beam(problem: IonProblem, points: Sequence[ControlPoint], among: BoolArray) -> BoolArray:
    found, centres = np.zeros(len(among), bool), problem.patient.centres_mm[among]
    for beam in (point.candidates for point in points):
        lateral = beam_frame(beam.aim, problem.engine.machine).to_fan(centres)[:2].T
        low, high = beam.corners_mm
        found[among] |= np.maximum(low - lateral, lateral - high).max(axis=1) < _BESIDE_MM
    return found
