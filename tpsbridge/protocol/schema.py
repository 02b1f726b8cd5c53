"""The protocol: what to plan. docs/protocol.md describes each key."""

import math
import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, model_validator

from tpsbridge.arguments import require_type
from tpsbridge.protocol.angle_search import AngleSearch
from tpsbridge.protocol.dose_keys import PENCIL_BEAM, Dose, Robustness
from tpsbridge.protocol.goals import Goal, parse_goal
from tpsbridge.protocol.methods import (
    ArcMethod,
    FullItp,
    Impt,
    Imrt,
    Method,
    PhotonKeys,
)
from tpsbridge.text.documents import Lowered, Section, explained, load_yaml, validated
from tpsbridge.text.sources import as_name, is_path, read_source
from tpsengine.errors import InputError

VERSION = 1
GENERIC = "generic"
DEFAULT_GRID_MM = 2.5
DEFAULT_PARETO_POINTS = 16
MOST_CONTROL_POINTS = 720
DEFAULT_RBE = {"proton": 1.1, "carbon": 1.0, "photon": 1.0}


def _checked_goal(text: str) -> str:
    parse_goal(text, 1.0)
    return text


def _known_version(version: int) -> int:
    if version != VERSION:
        raise ValueError(f"this release reads version {VERSION}, not {version}. Upgrade tpsbridge.")
    return version


Listed = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Version = Annotated[int, AfterValidator(_known_version)]
IonName = Annotated[Literal["proton", "carbon"], Lowered]
ParticleName = Annotated[Literal["proton", "carbon", "photon"], Lowered]
Name = Annotated[str, Field(min_length=1, max_length=200)]
NameOrPath = Annotated[
    str,
    Field(min_length=1, max_length=4096),
    BeforeValidator(as_name),
]
Angle = Annotated[
    float, Field(ge=-360, le=360), AfterValidator(lambda angle: round(angle, 6) % 360)
]
_Substance = Literal[
    "air", "water", "pmma", "cortical-bone", "aluminium", "titanium", "iron", "gold"
]
MaterialName = Annotated[
    Literal[_Substance, "ct", "none"],
    Lowered,
]
Coordinate = Annotated[float, Field(ge=-1e4, le=1e4)]
Margin = Annotated[float, Field(ge=-100, le=100)]


class Prescription(Section):
    roi: Name
    dose_gy: float = Field(gt=0, le=1000)
    fractions: int = Field(ge=1, le=200)


class Beam(Section):
    gantry: Angle
    couch: Angle = 0.0
    range_shifter: Name = "auto"
    isocenter_mm: tuple[Coordinate, Coordinate, Coordinate] | None = None


class Arc(Section):
    start: Angle
    stop: Angle
    step: float = Field(ge=0.5, le=90)
    direction: Annotated[Literal["cw", "cc"], Lowered]
    couch: Angle = 0.0
    range_shifter: Name = "auto"
    isocenter_mm: tuple[Coordinate, Coordinate, Coordinate] | None = None

    @property
    def gantry_angles(self) -> list[float]:
        """Of its control points. With `stop` at `start` it is a full turn."""
        turn = 1 if self.direction == "cw" else -1
        span = turn * (self.stop - self.start) % 360
        turned = [n * self.step for n in range(math.ceil((span or 360) / self.step - 1e-6))]
        turned += [span] if span else []
        return [round(self.start + turn * angle, 6) % 360 for angle in turned]


class Spots(Section):
    spacing_mm: float | None = Field(None, ge=0.1, le=50)
    layer_spacing_mm: float | None = Field(None, ge=0.5, le=50)
    margin_mm: float | None = Field(None, ge=0, le=50)
    min_mu: float | None = Field(None, ge=0)


class Objective(Section):
    roi: Name
    type: Annotated[
        Literal[
            "uniform",
            "min",
            "max",
            "mean",
            "min_dvh",
            "max_dvh",
            "min_geud",
            "max_geud",
            "min_linear",
            "max_linear",
            "linear_eud",
        ],
        Lowered,
    ]
    dose_gy: float = Field(ge=0, le=1000)
    weight: float = Field(1.0, gt=0, le=1e12)
    volume_percent: float | None = Field(None, ge=0, le=100)
    a: float | None = Field(None, ge=-100, le=100)
    serial_share: float | None = Field(None, ge=0, le=1)
    margin_mm: Margin | None = None
    ring_mm: tuple[Margin, Margin] | None = None
    exclude: Annotated[tuple[Name, ...], Listed] = Field((), max_length=100)
    exclude_margin_mm: Margin | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, suffix in (("volume_percent", "_dvh"), ("a", "_geud")):
            if (getattr(self, key) is None) == self.type.endswith(suffix):
                raise ValueError(
                    f'"{key}" must be given for min{suffix} and max{suffix}, and only for them.'
                )
        if (self.serial_share is None) == (self.type == "linear_eud"):
            raise ValueError('"serial_share" must be given for linear_eud, and only for it.')
        if self.a is not None and abs(self.a) < 0.1:
            raise ValueError('"a" must be at least 0.1 from 0.')
        if self.ring_mm and (self.margin_mm is not None or self.ring_mm[0] >= self.ring_mm[1]):
            raise ValueError('"ring_mm" is [inner, outer], rising, and takes no "margin_mm".')
        if self.exclude_margin_mm is not None and not self.exclude:
            raise ValueError('"exclude_margin_mm" needs "exclude".')
        return self


class Alias(Section):
    roi: Name
    names: Annotated[tuple[Name, ...], Listed] = Field(min_length=1, max_length=100)


class Override(Section):
    roi: Name
    material: MaterialName | None = None
    stopping_power: float | None = Field(None, ge=0, le=25)
    density_g_cc: float | None = Field(None, ge=0, le=23)
    electron_density: float | None = Field(None, ge=0, le=20)
    hu: float | None = Field(None, ge=-1024, le=65535)

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        if sum(value is not None for _, value in self) != 2:
            raise ValueError(
                'give one of "material", "stopping_power", "density_g_cc", '
                '"electron_density" and "hu".'
            )
        return self


class Fields(Section):
    """The protocol's keys."""

    version: Version = VERSION
    particle: ParticleName
    machine: NameOrPath = GENERIC
    ct_calibration: NameOrPath = GENERIC
    rbe: float | None = Field(None, ge=0.1, le=10)
    prescription: Prescription
    outline: Name | None = None
    beams: tuple[Beam, ...] = Field((), max_length=72)
    arcs: tuple[Arc, ...] = Field((), max_length=12)
    grid_mm: float = Field(DEFAULT_GRID_MM, ge=0.1, le=10)
    spots: Spots = Spots()
    method: Method = Impt()
    objectives: tuple[Objective, ...] = Field((), max_length=200)
    goals: tuple[Annotated[str, AfterValidator(_checked_goal)], ...] = Field((), max_length=200)
    seed: int = Field(0, ge=0, lt=2**32)
    aliases: tuple[Alias, ...] = Field((), max_length=200)
    overrides: tuple[Override, ...] = Field((), max_length=200)
    dose: Dose = Dose()
    robustness: Robustness | None = None
    angle_search: AngleSearch | None = None

    @model_validator(mode="before")
    @classmethod
    def _photons_default_to_imrt(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and str(keys.get("particle")).strip().lower() == "photon":
            method = keys.get("method") or {}
            if isinstance(method, dict) and not method.get("name"):
                return keys | {"method": method | {"name": "imrt"}}
        return keys

    @model_validator(mode="after")
    def _suits_its_particle(self) -> Self:
        if (self.particle == "photon") != isinstance(self.method, PhotonKeys):
            raise ValueError(
                f"the method {self.method.name} does not plan the particle {self.particle}. "
                "Photons take imrt, and only they do."
            )
        shifted = any(beam.range_shifter not in ("auto", "none") for beam in self.beams)
        if self.particle == "photon" and (self.spots != Spots() or shifted):
            raise ValueError(
                '"spots" and "range_shifter" are for ions. '
                "Photons have method.bixel_mm and method.min_mu."
            )
        if self.angle_search and not isinstance(self.method, Impt | Imrt):
            raise ValueError('"angle_search" is for the methods impt and imrt.')
        return self

    @model_validator(mode="after")
    def _has_an_engine(self) -> Self:
        if self.method.simulates and self.dose.engine == PENCIL_BEAM:
            raise ValueError(
                "this method optimises on Monte Carlo, so its dose cannot be pencil-beam. Leave "
                "out dose.engine."
            )
        if getattr(self.method, "dose_bounds", None) and self.dose.is_simulated:
            raise ValueError(
                '"dose_bounds" hold in the pencil beam, and a simulated dose would not keep them. '
                "Plan without Monte Carlo, and recompute the plan with it."
            )
        if self.particle != "proton" and (self.method.simulates or self.dose.is_simulated):
            raise ValueError(
                f"Monte Carlo simulates only protons, not {self.particle}. Leave out the dose "
                "section, and any method that simulates."
            )
        return self

    @model_validator(mode="after")
    def _has_beams(self) -> Self:
        if isinstance(self.method, ArcMethod) != bool(self.arcs):
            raise ValueError(
                '"arcs" and "method: {name: arc}" go together. Write an arc like "arcs: [{start: '
                '90, stop: 0, step: 2, direction: cc}]".'
            )
        if isinstance(self.method, ArcMethod):
            if (count := sum(len(arc.gantry_angles) for arc in self.arcs)) > MOST_CONTROL_POINTS:
                raise ValueError(
                    f"the arcs have {count} control points, and the limit is "
                    f"{MOST_CONTROL_POINTS}. Raise their step."
                )
            if self.beams and not self.method.pareto_points:
                raise ValueError(
                    'beside "arcs", "beams" are only for the reference plan of a front. Set '
                    "method.pareto_points, or leave them out."
                )
        elif not (
            self.beams or (isinstance(self.method, FullItp) and self.method.geometry != "beams")
        ):
            raise ValueError(
                '"beams" is missing. Write it like "beams: [{gantry: 90}]", or use full-itp '
                "with the geometry fan, orbit or random."
            )
        return self


class Protocol(Fields):
    """What to plan. Read it from a file, or give its keys as arguments, with dicts for sections.

    Either way a fault raises `InputError`.
    """

    def __init__(self, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise explained(error, Fields, "protocol", {}) from None

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Protocol":
        """Read a YAML file. The paths in it are relative to the file."""
        source = read_source(path, "protocol")
        keys, lines = load_yaml(source)
        anchor_paths(keys, Path(path).absolute().parent)
        validated(Fields, keys, source.name, lines)
        return cls(**keys)

    def replace(self, **keys: Any) -> "Protocol":
        """A checked copy. A section is replaced whole, and None gives a key its default.

        A `method` with no name keeps the name that it had.
        """
        method = keys.get("method")
        if isinstance(method, dict) and "particle" not in keys:
            keys["method"] = {"name": self.method.name} | method
        own = {key: getattr(self, key) for key in self.model_fields_set}
        return Protocol(**(own | keys))


def for_front(protocol: Protocol, points: int | None, time_limit_s: float | None) -> Protocol:
    """The protocol that asks for a Pareto front. What is None stays as the protocol has it."""
    require_type(protocol, Protocol, "Protocol.read(path)")
    if not isinstance(method := protocol.method, ArcMethod):
        raise InputError('A Pareto front needs a protocol with "arcs" and "method: {name: arc}".')
    keys = method.model_dump(mode="json", exclude_unset=True) | {
        "pareto_points": (method.pareto_points or DEFAULT_PARETO_POINTS)
        if points is None
        else points,
        "time_limit_s": method.time_limit_s if time_limit_s is None else time_limit_s,
    }
    return protocol.replace(method=keys)


def goals_of(protocol: Protocol) -> list[Goal]:
    return [parse_goal(text, protocol.prescription.dose_gy) for text in protocol.goals]


def anchor_paths(keys: dict[str, Any], folder: Path) -> None:
    for key in ("machine", "ct_calibration"):
        if isinstance(name := keys.get(key), str) and name != GENERIC:
            file = folder / name.replace("\\", "/")
            # A bare word that is no file may be a name that a server knows.
            if is_path(name) or os.path.isfile(file):  # noqa: PTH113
                keys[key] = str(file)
