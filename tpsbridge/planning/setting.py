"""What planning and recalculation both start from."""

from dataclasses import dataclass

from tpsbridge.case.anatomy import Anatomy
from tpsbridge.case.directive import Directive
from tpsbridge.case.model import Case
from tpsbridge.equipment.catalogue import Equipment
from tpsbridge.planning.previous.earlier import Earlier
from tpsbridge.planning.stopwatch import Stopwatch


@dataclass(frozen=True)
class Setting:
    case: Case
    equipment: Equipment
    anatomy: Anatomy
    watch: Stopwatch
    earlier: Earlier | None = None  # what the protocol takes of the previous plan and dose

    @property
    def directive(self) -> Directive:
        """Of a plan in the making."""
        assert self.anatomy.directive
        return self.anatomy.directive

    @property
    def assumptions(self) -> list[str]:
        notes = [*self.case.assumptions, *self.anatomy.assumptions, *self.equipment.assumptions]
        return [*notes, *(self.earlier.notes if self.earlier else ())]
