"""What a user may say about which objects of a case to take."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Selection:
    structure_set: str | None = None  # a label or SOP Instance UID
    ct_series: str | None = None  # a UID, number or description
    accept_other_frame: bool = False  # take structures of another frame of reference as they lie


def option(name: str) -> str:
    """How a message names one of these."""
    return f"--{name.replace('_', '-')} ({name} in Python, gRPC and manifests)"
