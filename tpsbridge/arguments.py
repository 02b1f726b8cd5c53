"""Checking what callers of the public API pass."""

import os
from collections.abc import Sequence

from tpsengine.errors import InputError

Path = str | os.PathLike[str]


def require_type(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"Expected a {kind.__name__}, as from {source}, not {type(value).__name__}."
        )


def as_paths(doses: Path | Sequence[Path]) -> list[Path]:
    paths = [doses] if isinstance(doses, str | os.PathLike) else list(doses)
    if not paths:
        raise InputError("Give at least one dose.")
    return paths
