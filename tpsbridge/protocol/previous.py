"""A protocol's `previous`. docs/previous.md describes each key."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from tpsbridge.protocol.sections import Listed
from tpsbridge.text.documents import Lowered, Section

COMPARE, MIMIC, ADD = "compare", "mimic", "add"
SUM, COURSE = "sum", "course"
_Chosen = Annotated[str, Field(min_length=1, max_length=500)]


class Previous(Section):
    beams: bool = False
    fractions: bool | None = None
    spots: bool = False
    dose: Annotated[Literal["compare", "mimic", "add"], Lowered] | None = None
    prescribed: Annotated[Literal["sum", "course"], Lowered] | None = None
    plan: _Chosen | None = None
    doses: Annotated[tuple[_Chosen, ...], Listed] = Field((), max_length=100)

    @property
    def lends_fractions(self) -> bool:
        """Whether the plan's outrank the protocol's. A further course has its own."""
        return self.beams and self.dose != ADD if self.fractions is None else self.fractions

    @property
    def needs_plan(self) -> bool:
        return self.beams or self.spots or self.lends_fractions

    @model_validator(mode="after")
    def _every_option_acts(self) -> Self:
        if not (self.needs_plan or self.dose):
            raise ValueError(
                'say what to take, as in "{beams: true}" or "{dose: compare}", or leave it out.'
            )
        if self.doses and not self.dose:
            raise ValueError('"doses" needs "dose", which says what to do with them.')
        if self.prescribed and self.dose != ADD:
            raise ValueError('"prescribed" is for "dose: add".')
        return self
