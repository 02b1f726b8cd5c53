"""An argument parser in which a repeated option does not replace the first in silence."""

from argparse import Action, ArgumentError, ArgumentParser, Namespace
from typing import Any

_GIVEN = "_given"


class _StoreOnce(Action):
    def __call__(
        self, parser: ArgumentParser, namespace: Namespace, values: Any, option: str | None = None
    ) -> None:
        given = vars(namespace).setdefault(_GIVEN, {})
        if given.setdefault(self.dest, values) != values:
            raise ArgumentError(self, "is given twice, with different values. Give it once.")
        setattr(namespace, self.dest, values)


class Parser(ArgumentParser):
    """Its subcommands' parsers are of this class too."""

    def __init__(self, **keys: Any) -> None:
        super().__init__(**keys)
        self.register("action", None, _StoreOnce)
