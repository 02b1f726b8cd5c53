"""The protocol: what to plan. docs/protocol.md describes each key."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError, model_validator

from tpsbridge.arguments import require_type
from tpsbridge.protocol.conflicts import conflicts, conflicts_among_sound
from tpsbridge.protocol.keys import GENERIC, Keys
from tpsbridge.protocol.methods import ArcMethod
from tpsbridge.text.documents import Place, explained, load_yaml
from tpsbridge.text.sources import Source, is_path, read_source
from tpsengine.errors import InputError

DEFAULT_PARETO_POINTS = 16
DEFAULT_RBE = {"proton": 1.1, "carbon": 1.0, "photon": 1.0}


class Fields(Keys):
    """The protocol's keys."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if found := conflicts(self):
            raise ValueError(" ".join(found))
        return self


def _every_fault(keys: dict[str, Any], name: str, lines: Mapping[Place, int]) -> InputError | None:
    """A line for each."""
    found, faulty = [], set[str]()
    try:
        Keys.model_validate(keys)
    except ValidationError as error:
        found.append(str(explained(error, Keys, name, lines)))
        faulty = {str(one["loc"][0]) for one in error.errors() if one["loc"]}
    found += [f"{name}: {one}" for one in conflicts_among_sound(keys, faulty)]
    return InputError("\n".join(found)) if found else None


class Protocol(Fields):
    """What to plan. Read it from a file, or give its keys as arguments, with dicts for sections.

    Either way a fault raises `InputError`.
    """

    def __init__(self, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _every_fault(keys, "protocol", {}) or error from None

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Protocol":
        """Read a YAML file. The paths in it are relative to the file."""
        source = read_source(path, "protocol")
        keys, lines = load_yaml(source)
        anchor_paths(keys, Path(path).absolute().parent)
        if fault := _every_fault(keys, source.name, lines):
            raise fault
        return cls(**keys)

    def replace(self, **keys: Any) -> "Protocol":
        """A checked copy. A section is replaced whole, and None gives a key its default.

        A `method` with no name keeps the name that it had.
        """
        method = keys.get("method")
        if isinstance(method, dict) and "particle" not in keys:
            keys["method"] = {"name": self.method.name} | method
        own = {key: getattr(self, key) for key in self.model_fields_set}
        return Protocol(**(own | keys))


def protocol_in(text: str) -> Protocol:
    return Protocol(**load_yaml(Source("protocol", text.encode()))[0])


def with_fractions(protocol: Protocol, fractions: int | None) -> Protocol:
    """For one that leaves them to a previous plan."""
    if protocol.prescription.fractions or not fractions:
        return protocol
    filled = protocol.prescription.model_copy(update={"fractions": fractions})
    return protocol.model_copy(update={"prescription": filled})


def for_front(protocol: Protocol, points: int | None, time_limit_s: float | None) -> Protocol:
    """The protocol that asks for a Pareto front. What is None stays as the protocol has it."""
    require_type(protocol, Protocol, "Protocol.read(path)")
    if not isinstance(method := protocol.method, ArcMethod):
        raise InputError('A Pareto front needs a protocol with "arcs" and "method: {name: arc}".')
    keys = method.model_dump(mode="json", exclude_unset=True) | {
        "pareto_points": (method.pareto_points or DEFAULT_PARETO_POINTS)
        if points is None
        else points,
        "time_limit_s": method.time_limit_s if time_limit_s is None else time_limit_s,
    }
    return protocol.replace(method=keys)


def anchor_paths(keys: dict[str, Any], folder: Path) -> None:
    for key in ("machine", "ct_calibration"):
        if isinstance(name := keys.get(key), str) and name != GENERIC:
            file = folder / name.replace("\\", "/")
            # A bare word that is no file may be a name that a server knows.
            if is_path(name) or os.path.isfile(file):  # noqa: PTH113
                keys[key] = str(file)
