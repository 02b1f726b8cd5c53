"""What a result says beside its figures: routine notes, and warnings."""

from collections.abc import Iterable


class Caution(str):
    """A warning: a note that may keep a physicist from using the result.

    It travels among the routine notes, which are plain strings.
    """

    __slots__ = ()


def sorted_notes(notes: Iterable[str]) -> dict[str, list[str]]:
    """A result's `warnings`, and its `assumptions`, which are these and then the routine notes."""
    every = list(notes)
    warnings = dict.fromkeys(str(note) for note in every if isinstance(note, Caution))
    return {"warnings": [*warnings], "assumptions": [*(warnings | dict.fromkeys(every))]}
