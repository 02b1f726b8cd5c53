"""What a search minimises when time has a price."""

import math
from dataclasses import dataclass

from tpsengine.methods.arc.model import Choice
from tpsengine.methods.arc.sequence import Menu


@dataclass(frozen=True)
class Trade:
    """The root of the cost plus a price on the irradiation time, which must lie within a span.

    The root grows as the dose's error does, like the linear fidelity of the Pareto paper.
    """

    price_per_s: float = 0.0
    least_s: float = 0.0
    most_s: float = math.inf
    starts: tuple[Choice, ...] = ()  # solutions at nearby prices

    def value(self, menu: Menu, choice: Choice) -> float:
        seconds = menu.switching(choice.layers).irradiation_s
        return (
            math.sqrt(choice.cost) + self.price_per_s * seconds
            if self.admits(seconds)
            else math.inf
        )

    def admits(self, seconds: float) -> bool:
        return self.least_s <= seconds <= self.most_s
