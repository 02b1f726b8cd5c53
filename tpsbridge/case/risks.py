"""The NTCP models that a protocol asks for, as they hold for one patient."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tpsbridge.protocol.goals import Goal
from tpsbridge.protocol.ntcp import NtcpModel, model_named
from tpsbridge.protocol.schema import Protocol
from tpsengine.biology.ntcp import Complication


@dataclass(frozen=True)
class Risk:
    model: NtcpModel
    factors: tuple[str, ...]
    complication: Complication

    @property
    def rois(self) -> list[str]:
        return [term.roi for term in self.complication.terms]


def risks_of(protocol: Protocol, goals: Sequence[Goal]) -> dict[str, Risk]:
    """By the model's name. A goal may name one that `ntcp` does not."""
    asked = {one.model: one.factors for one in protocol.ntcp}
    asked |= {goal.model: () for goal in goals if goal.model and goal.model not in asked}
    found = {}
    for name, factors in asked.items():
        model = model_named(name, protocol.ntcp_models)
        found[name] = Risk(
            model, factors, model.complication(factors, protocol.prescription.known_fractions)
        )
    return found


def about_risks(risks: Sequence[Risk]) -> Iterator[str]:
    for risk in risks:
        groups = {one.group for one in risk.model.factors if one.name in risk.factors} - {None}
        unsaid = [
            one.name
            for one in risk.model.factors
            if one.name not in risk.factors and one.group not in groups
        ]
        if unsaid:
            yield f"The NTCP of {risk.model.name} assumes none of these: {', '.join(unsaid)}."
