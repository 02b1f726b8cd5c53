"""A protocol's `method`. Each class of keys is the one entry of a method of the engine.

The engine is imported late, since a client checks protocols without it.
"""

import operator
from abc import abstractmethod
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from tpsbridge.protocol.dose_keys import MOST_PROTONS
from tpsbridge.text.documents import Lowered, Section

if TYPE_CHECKING:
    from tpsengine.methods.imrt import method as imrt
    from tpsengine.methods.method import IonMethod, PhotonMethod


class _Keys(Section):
    name: str

    @property
    def label(self) -> str:
        """In the plan's label, which leaves it four characters."""
        return self.name.upper()

    @property
    def robust(self) -> bool:
        """Whether it can optimise the worst case."""
        return False

    @property
    def simulates(self) -> bool:
        """Whether it optimises on Monte Carlo dose, whatever `dose.engine` says."""
        return False

    @property
    def pursues(self) -> bool:
        """Whether its weights get the descent in which goals are pursued."""
        return bool(getattr(self, "polish", True))

    @property
    def follows_final_engine(self) -> bool:
        """Whether it corrects its weights to a Monte Carlo final dose."""
        return True


class IonKeys(_Keys):
    @abstractmethod
    def build(self) -> "IonMethod": ...


class PhotonKeys(_Keys):
    @abstractmethod
    def build(self) -> "PhotonMethod": ...


class Impt(IonKeys):
    name: Annotated[Literal["impt"], Lowered] = "impt"
    iterations: int = Field(500, ge=10, le=100_000)
    protons_per_spot: int | None = Field(None, ge=100, le=1_000_000)
    single_field: bool | None = None

    @property
    def robust(self) -> bool:
        return not self.simulates

    @property
    def simulates(self) -> bool:
        return self.protons_per_spot is not None

    def build(self) -> "IonMethod":
        from tpsengine.methods.impt import Impt

        return Impt(
            iterations=self.iterations,
            protons_per_spot=self.protons_per_spot,
            single_field=self.single_field,
        )


class FullItp(IonKeys):
    name: Annotated[Literal["full-itp"], Lowered] = "full-itp"
    geometry: Annotated[Literal["beams", "fan", "orbit", "random"], Lowered] = "beams"
    algorithm: Annotated[Literal["a1-log", "a1-exp", "a2-exp", "a3-opt", "sio"], Lowered] = "a3-opt"
    gantry_step: float | None = Field(None, ge=1, le=180)
    directions: int | None = Field(None, ge=1, le=1000)
    cap_deg: float | None = Field(None, gt=0, le=180)
    trajectory_spacing_mm: float | None = Field(None, ge=0.1, le=20)
    spots: int | None = Field(None, ge=1, le=100_000)
    sweeps: int | None = Field(None, ge=1, le=100_000)
    fraction_plans: int | None = Field(None, ge=1, le=64)
    fluence_max_mu: float | None = Field(None, ge=1e-6, le=1e12)
    fluence_step_mu: float | None = Field(None, ge=1e-9, le=1e12)
    polish: bool = True
    iterations: int | None = Field(None, ge=10, le=100_000)
    export_fraction_plans: bool = False
    max_delivery_s: float | None = Field(None, ge=1, le=1e6)

    @model_validator(mode="after")
    def _every_option_acts(self) -> Self:
        for key, geometries in (
            ("gantry_step", ("fan", "orbit")),
            ("directions", ("fan", "random")),
            ("cap_deg", ("random",)),
        ):
            if getattr(self, key) is not None and self.geometry not in geometries:
                raise ValueError(f'"{key}" is for geometry {" or ".join(geometries)}.')
        if self.iterations and not self.polish:
            raise ValueError('"iterations" are those of the "polish". Annealing takes "sweeps".')
        if self.algorithm == "sio" and (self.spots or self.trajectory_spacing_mm):
            raise ValueError(
                'sio takes its lattice from the protocol\'s "spots" section, so leave out "spots" '
                'and "trajectory_spacing_mm" here.'
            )
        return self

    @property
    def label(self) -> str:
        return "ITP"

    @property
    def robust(self) -> bool:
        return self.polish

    @property
    def follows_final_engine(self) -> bool:
        return self.polish

    def build(self) -> "IonMethod":
        from tpsengine.methods.full_itp.method import FullItp

        return FullItp(
            geometry=self.geometry,
            algorithm=self.algorithm,
            gantry_step=self.gantry_step,
            directions=self.directions,
            cap_deg=self.cap_deg,
            trajectory_spacing_mm=self.trajectory_spacing_mm,
            spots=self.spots,
            sweeps=self.sweeps,
            fraction_plans=self.fraction_plans,
            fluence_max_mu=self.fluence_max_mu,
            fluence_step_mu=self.fluence_step_mu,
            polish=self.polish,
            iterations=self.iterations,
            export_fraction_plans=self.export_fraction_plans,
            max_delivery_s=self.max_delivery_s,
        )


class DoseBound(Section):
    roi: str = Field(min_length=1, max_length=200)
    min_gy: float | None = Field(None, gt=0, le=1000)
    max_gy: float | None = Field(None, gt=0, le=1000)

    @model_validator(mode="after")
    def _is_a_span(self) -> Self:
        if not (self.min_gy or self.max_gy) or (self.min_gy or 0) >= (self.max_gy or 1e9):
            raise ValueError('give "min_gy", "max_gy" or both, with the first under the second.')
        return self


class ArcMethod(IonKeys):
    name: Annotated[Literal["arc"], Lowered] = "arc"
    solver: Annotated[
        Literal["auto", "fista", "elo-spat", "local-search", "sparc", "mip", "sweep"], Lowered
    ] = "auto"
    max_switch_ups: int | None = Field(None, ge=0, le=10_000)
    max_switching_s: float | None = Field(None, ge=0, le=1e5)
    max_layers_per_point: int = Field(1, ge=1, le=8)
    dose_bounds: tuple[DoseBound, ...] = Field((), max_length=50)
    iterations: int | None = Field(None, ge=1, le=10**9)
    time_limit_s: float | None = Field(None, gt=0, le=1e6)
    polish: bool = True
    export: Annotated[Literal["arc", "static"], Lowered] = "arc"
    pareto_points: int | None = Field(None, ge=2, le=100)
    max_delivery_s: float | None = Field(None, ge=1, le=1e6)
    sparsity_weight: float | None = Field(None, ge=0, le=1e6)
    sequencing_weight: float | None = Field(None, ge=0, le=1e6)
    barrier_weight: float | None = Field(None, ge=0, le=1e6)

    @model_validator(mode="after")
    def _every_option_acts(self) -> Self:
        for key, solvers in (
            ("sparsity_weight", ("fista", "elo-spat", "local-search")),
            ("sequencing_weight", ("fista", "elo-spat", "local-search")),
            ("barrier_weight", ("elo-spat",)),
        ):
            if getattr(self, key) is not None and self.solver not in solvers:
                raise ValueError(f'"{key}" is for the solver {" or ".join(solvers)}.')
        if self.pareto_points and self.solver not in ("auto", "mip"):
            raise ValueError("a Pareto front needs the solver auto or mip.")
        if self.dose_bounds and not self.polish:
            raise ValueError('"dose_bounds" need "polish", which holds the final dose to them.')
        return self

    @property
    def robust(self) -> bool:
        return True

    @property
    def follows_final_engine(self) -> bool:
        return False

    def build(self) -> "IonMethod":
        from tpsengine.methods.arc.method import ArcMethod

        return ArcMethod(
            solver=self.solver,
            max_switch_ups=self.max_switch_ups,
            max_switching_s=self.max_switching_s,
            max_layers_per_point=self.max_layers_per_point,
            iterations=self.iterations,
            time_limit_s=self.time_limit_s,
            polish=self.polish,
            export=self.export,
            pareto_points=self.pareto_points,
            max_delivery_s=self.max_delivery_s,
            sparsity_weight=self.sparsity_weight,
            sequencing_weight=self.sequencing_weight,
            barrier_weight=self.barrier_weight,
        )


class BeamletFree(IonKeys):
    name: Annotated[Literal["beamlet-free"], Lowered] = "beamlet-free"
    protons: int | None = Field(None, ge=100_000, le=MOST_PROTONS)

    @property
    def label(self) -> str:
        return "BF"

    @property
    def simulates(self) -> bool:
        return True

    def build(self) -> "IonMethod":
        from tpsengine.methods.beamlet_free import BeamletFree

        return BeamletFree(protons=self.protons)


class Imrt(PhotonKeys):
    name: Annotated[Literal["imrt"], Lowered] = "imrt"
    bixel_mm: float = Field(5.0, ge=2, le=20)
    smoothing: float = Field(1.0, ge=0, le=1000)
    max_segments: int | None = Field(None, ge=1, le=2000)
    min_mu: float = Field(2.0, ge=0.1, le=1000)
    min_area_cm2: float | None = Field(None, ge=0, le=400)
    iterations: int = Field(500, ge=10, le=100_000)

    def build(self) -> "imrt.Imrt":
        from tpsengine.methods.imrt.method import Imrt

        return Imrt(
            bixel_mm=self.bixel_mm,
            smoothing=self.smoothing,
            max_segments=self.max_segments,
            min_mu=self.min_mu,
            min_area_cm2=self.min_area_cm2,
            iterations=self.iterations,
        )


class Vmat(PhotonKeys):
    name: Annotated[Literal["vmat"], Lowered] = "vmat"
    smoothing: float = Field(1.0, ge=0, le=1000)
    leaf_mm_per_deg: float | None = Field(None, ge=0.2, le=30)
    iterations: int = Field(500, ge=10, le=100_000)

    def build(self) -> "PhotonMethod":
        from tpsengine.methods.vmat.method import Vmat

        return Vmat(
            smoothing=self.smoothing,
            leaf_mm_per_deg=self.leaf_mm_per_deg,
            iterations=self.iterations,
        )


def _tag(method: Any) -> str:
    name = (
        (method.get("name") or "impt") if isinstance(method, dict) else getattr(method, "name", "")
    )
    return f"<{str(name).strip().lower()}>"


METHODS: dict[str, type[Section]] = {
    keys.model_fields["name"].default: keys
    for keys in (*IonKeys.__subclasses__(), *PhotonKeys.__subclasses__())
}

if TYPE_CHECKING:
    Method = IonKeys | PhotonKeys
else:
    *_others, _last = METHODS
    Method = Annotated[
        reduce(operator.or_, (Annotated[keys, Tag(f"<{name}>")] for name, keys in METHODS.items())),
        Discriminator(
            _tag,
            custom_error_type="method",
            custom_error_message=(
                f"should be written as {{name: impt}}, with {', '.join(_others)} or {_last}"
            ),
        ),
    ]
