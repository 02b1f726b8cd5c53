"""A protocol's keys, each checked on its own."""

from collections.abc import Callable
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from tpsbridge.protocol.angle_search import AngleSearch
from tpsbridge.protocol.biology import Biology, LetObjective
from tpsbridge.protocol.dose_keys import Dose, Robustness
from tpsbridge.protocol.goals import parse_goal, parse_normalisation
from tpsbridge.protocol.methods import Impt, Method
from tpsbridge.protocol.ntcp import Ntcp, NtcpModel
from tpsbridge.protocol.previous import Previous
from tpsbridge.protocol.sections import (
    VERSION,
    Alias,
    Arc,
    Beam,
    Listed,
    Name,
    NameOrPath,
    Objective,
    Override,
    ParticleName,
    Prescription,
    Spots,
    Version,
)
from tpsbridge.protocol.spellings import spelled_out
from tpsbridge.text.documents import Section

GENERIC = "generic"
DEFAULT_GRID_MM = 2.5


def _checked_goal(text: str) -> str:
    parse_goal(text, lambda _: 1.0)
    return text


def _checked_normalisation(text: str) -> str:
    parse_normalisation(text, lambda _: 1.0)
    return text


def _fitting(most_bytes: int) -> Callable[[str], str]:
    """A DICOM string, whose length some planning systems count in bytes."""

    def checked(text: str) -> str:
        if "\\" in text or not text.isprintable() or not 0 < len(text.encode()) <= most_bytes:
            raise ValueError(
                f"should be one line of up to {most_bytes} characters, with no backslash. A letter "
                "beyond ASCII counts as two or more."
            )
        return text

    return checked


_AsText = BeforeValidator(lambda value: str(value) if type(value) is int else value)


class Keys(Section):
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
    extra_objectives: tuple[Objective, ...] = Field((), max_length=100)
    goals: Annotated[tuple[Annotated[str, AfterValidator(_checked_goal)], ...], Listed] = Field(
        (), max_length=200
    )
    pursue_goals: bool | None = None
    normalise: Annotated[str, AfterValidator(_checked_normalisation)] | None = None
    optional_rois: Annotated[tuple[Name, ...], Listed] = Field((), max_length=200)
    seed: int = Field(0, ge=0, lt=2**32)
    aliases: tuple[Alias, ...] = Field((), max_length=200)
    overrides: tuple[Override, ...] = Field((), max_length=200)
    dose: Dose = Dose()
    robustness: Robustness | None = None
    angle_search: AngleSearch | None = None
    export_beam_doses: bool | None = None
    biology: Biology | None = None
    let_objectives: tuple[LetObjective, ...] = Field((), max_length=50)
    ntcp: Annotated[tuple[Ntcp, ...], Listed] = Field((), max_length=40)
    ntcp_models: tuple[NtcpModel, ...] = Field((), max_length=40)
    previous: Previous | None = None
    plan_label: Annotated[str, AfterValidator(_fitting(16)), _AsText] | None = None
    plan_name: Annotated[str, AfterValidator(_fitting(64)), _AsText] | None = None

    _spelled_out = model_validator(mode="before")(staticmethod(spelled_out))
