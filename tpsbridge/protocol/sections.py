"""The sections of a protocol. docs/protocol.md describes each key."""

import math
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tpsbridge.protocol.spellings import energy_name, particle_name
from tpsbridge.text.documents import Lowered, Section
from tpsbridge.text.sources import as_name
from tpsengine.errors import InputError

VERSION = 1


def _known_version(version: int) -> int:
    if version != VERSION:
        raise ValueError(f"this release reads version {VERSION}, not {version}. Upgrade tpsbridge.")
    return version


Listed = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)
Version = Annotated[int, AfterValidator(_known_version)]
IonName = Annotated[Literal["proton", "carbon"], Lowered]
ParticleName = Annotated[Literal["proton", "carbon", "photon"], BeforeValidator(particle_name)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
EnergyName = Annotated[str, Field(max_length=20), BeforeValidator(energy_name)]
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


class Level(Section):
    roi: Name
    dose_gy: float = Field(gt=0, le=1000)


class Prescription(Level):
    fractions: int | None = Field(None, ge=1, le=200)  # a previous plan may lend them
    levels: tuple[Level, ...] = Field((), max_length=20)

    @property
    def known_fractions(self) -> int:
        if self.fractions is None:
            raise InputError('This needs the fractions. Give "prescription.fractions".')
        return self.fractions

    @property
    def every_level(self) -> tuple[Level, ...]:
        return Level(roi=self.roi, dose_gy=self.dose_gy), *self.levels


class Beam(Section):
    gantry: Angle
    couch: Angle = 0.0
    range_shifter: Name = "auto"
    isocenter_mm: tuple[Coordinate, Coordinate, Coordinate] | None = None
    collimator: Angle | None = None
    energy: EnergyName | None = None


class Arc(Section):
    start: Angle
    stop: Angle
    step: float = Field(ge=0.5, le=90)
    direction: Annotated[Literal["cw", "cc"], Lowered]
    couch: Angle = 0.0
    range_shifter: Name = "auto"
    isocenter_mm: tuple[Coordinate, Coordinate, Coordinate] | None = None
    collimator: Angle | None = None
    energy: EnergyName | None = None

    @property
    def span_deg(self) -> float:
        return (1 if self.direction == "cw" else -1) * (self.stop - self.start) % 360 or 360.0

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
            "falloff",
        ],
        Lowered,
    ]
    dose_gy: float = Field(ge=0, le=1000)
    weight: float = Field(1.0, gt=0, le=1e12)
    volume_percent: float | None = Field(None, ge=0, le=100)
    a: float | None = Field(None, ge=-100, le=100)
    serial_share: float | None = Field(None, ge=0, le=1)
    distance_mm: float | None = Field(None, ge=1, le=100)
    nominal: bool | None = None
    without_previous: bool | None = None
    margin_mm: Margin | None = None
    ring_mm: tuple[Margin, Margin] | None = None
    exclude: Annotated[tuple[Name, ...], Listed] = Field((), max_length=100)
    exclude_margin_mm: Margin | None = None

    @property
    def wants_dose(self) -> bool:
        return self.dose_gy > 0 and self.type.startswith(("uniform", "min"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, suffix in (("volume_percent", "_dvh"), ("a", "_geud")):
            if (getattr(self, key) is None) == self.type.endswith(suffix):
                raise ValueError(
                    f'"{key}" must be given for min{suffix} and max{suffix}, and only for them.'
                )
        if (self.serial_share is None) == (self.type == "linear_eud"):
            raise ValueError('"serial_share" must be given for linear_eud, and only for it.')
        if (self.distance_mm is None) == (self.type == "falloff"):
            raise ValueError('"distance_mm" must be given for falloff, and only for it.')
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
