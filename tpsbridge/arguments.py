"""Checking what callers of the public API pass."""

import os

Path = str | os.PathLike[str]


def require_type(value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"Expected a {kind.__name__}, as from {source}, not {type(value).__name__}."
        )
