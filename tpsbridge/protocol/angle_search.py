"""A protocol's `angle_search`."""

from typing import Self

from pydantic import Field, model_validator

from tpsbridge.text.documents import Section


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
    variant: int = Field(9, ge=1, le=12)
    starts: int = Field(1, ge=1, le=100)
    forbidden: tuple[Sector, ...] = Field((), max_length=72)
