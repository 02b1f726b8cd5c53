"""The labels and names of a result's plans. A planning system refuses a label that it has."""

import secrets
from dataclasses import dataclass

from tpsbridge.protocol.schema import Protocol

_LABEL_BYTES, _NAME_BYTES = 16, 64


@dataclass(frozen=True)
class Title:
    label: str
    name: str

    def of_part(self, part: object) -> "Title":
        """For one of several plans in a result."""
        return Title(_ended(self.label, part, _LABEL_BYTES), _ended(self.name, part, _NAME_BYTES))


def title_of(protocol: Protocol) -> Title:
    """The default label leaves room for a part within 13 characters, all that some systems take."""
    label = protocol.plan_label or f"{protocol.method.label} {secrets.token_hex(3)[:5].upper()}"
    asked = protocol.prescription
    dose = f"{protocol.particle} {asked.dose_gy:g} Gy in {asked.fractions}"
    return Title(label, protocol.plan_name or f"{label}, {dose}")


def _ended(text: str, part: object, most_bytes: int) -> str:
    ending = f" {part}"
    return text.encode()[: most_bytes - len(ending)].decode(errors="ignore").rstrip() + ending
