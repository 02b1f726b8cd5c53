"""How long work reports on itself."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with a stage's name and the share of it that is done. It may raise to stop the work."""


SEARCHING_FRONT = "Searching the front"
"""In this stage, once some share is done, a `KeyboardInterrupt` keeps what was found."""

COMPILING = "Compiling kernels (first run only)"


def silent(stage: str, done: float) -> None:
    """Take progress and show nothing."""
