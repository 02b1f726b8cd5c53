"""A protocol's `method`: its name, and that method's options."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from tpsbridge.protocol.dose_keys import MOST_PROTONS
from tpsbridge.text.documents import Lowered, Section


class Impt(Section):
    name: Annotated[Literal["impt"], Lowered] = "impt"
    iterations: int = Field(500, ge=10, le=100_000)
    protons_per_spot: int | None = Field(None, ge=100, le=1_000_000)


class BeamletFree(Section):
    name: Annotated[Literal["beamlet-free"], Lowered] = "beamlet-free"
    protons: int | None = Field(None, ge=100_000, le=MOST_PROTONS)


class Imrt(Section):
    name: Annotated[Literal["imrt"], Lowered] = "imrt"
    bixel_mm: float = Field(5.0, ge=2, le=20)
    smoothing: float = Field(1.0, ge=0, le=1000)
    max_segments: int | None = Field(None, ge=1, le=2000)
    min_mu: float = Field(2.0, ge=0.1, le=1000)
    min_area_cm2: float | None = Field(None, ge=0, le=400)
    iterations: int = Field(500, ge=10, le=100_000)


class Sector(Section):
    start: float = Field(ge=-360, le=360)
    stop: float = Field(ge=-360, le=360)

    @model_validator(mode="after")
    def _is_part_of_a_turn(self) -> Self:
        if not (self.stop - self.start) % 360:
            raise ValueError('"start" and "stop" are the same angle.')
        return self


class AngleSearch(Section):
    iterations: int = Field(200, ge=1, le=10_000)
    variant: int = Field(11, ge=1, le=12)
    starts: int = Field(1, ge=1, le=100)
    forbidden: tuple[Sector, ...] = Field((), max_length=72)


class FullItp(Section):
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
    export_fraction_plans: bool = False

    @model_validator(mode="after")
    def _every_option_acts(self) -> Self:
        for key, geometries in (
            ("gantry_step", ("fan", "orbit")),
            ("directions", ("fan", "random")),
            ("cap_deg", ("random",)),
        ):
            if getattr(self, key) is not None and self.geometry not in geometries:
                raise ValueError(f'"{key}" is for geometry {" or ".join(geometries)}.')
        if self.algorithm == "sio" and (self.spots or self.trajectory_spacing_mm):
            raise ValueError(
                'sio takes its lattice from the protocol\'s "spots" section, so leave out "spots" '
                'and "trajectory_spacing_mm" here.'
            )
        return self


class DoseBound(Section):
    roi: str = Field(min_length=1, max_length=200)
    min_gy: float | None = Field(None, gt=0, le=1000)
    max_gy: float | None = Field(None, gt=0, le=1000)

    @model_validator(mode="after")
    def _is_a_span(self) -> Self:
        if not (self.min_gy or self.max_gy) or (self.min_gy or 0) >= (self.max_gy or 1e9):
            raise ValueError('give "min_gy", "max_gy" or both, with the first under the second.')
        return self


class ArcMethod(Section):
    name: Annotated[Literal["arc"], Lowered] = "arc"
    solver: Annotated[
        Literal["auto", "fista", "elo-spat", "local-search", "sparc", "mip"], Lowered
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

    @model_validator(mode="after")
    def _every_option_acts(self) -> Self:
        if self.pareto_points and self.solver not in ("auto", "mip"):
            raise ValueError("a Pareto front needs the solver auto or mip.")
        if self.dose_bounds and not self.polish:
            raise ValueError('"dose_bounds" need "polish", which holds the final dose to them.')
        return self


def _tag(method: Any) -> str:
    name = (
        (method.get("name") or "impt") if isinstance(method, dict) else getattr(method, "name", "")
    )
    return f"<{str(name).strip().lower()}>"


Method = Annotated[
    Annotated[Impt, Tag("<impt>")]
    | Annotated[FullItp, Tag("<full-itp>")]
    | Annotated[ArcMethod, Tag("<arc>")]
    | Annotated[BeamletFree, Tag("<beamlet-free>")]
    | Annotated[Imrt, Tag("<imrt>")],
    Discriminator(
        _tag,
        custom_error_type="method",
        custom_error_message=(
            "should be written as {name: impt}, with impt, full-itp, arc, beamlet-free or imrt"
        ),
    ),
]


def simulates(method: Method) -> bool:
    """Whether it optimises on Monte Carlo dose."""
    return isinstance(method, BeamletFree) or bool(getattr(method, "protons_per_spot", None))


def can_be_robust(method: Method) -> bool:
    return isinstance(method, Impt | ArcMethod) and not simulates(method)
