"""Names within a sentence."""

from collections.abc import Iterable


def listed(names: Iterable[str], sentence: str) -> list[str]:
    """The sentence with the names in place of {}, if there are any. A warning stays one."""
    found = list(names)
    more = f" and {len(found) - 8} more" if len(found) > 8 else ""
    return [type(sentence)(sentence.replace("{}", ", ".join(found[:8]) + more))] if found else []
