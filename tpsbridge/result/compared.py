"""The doses of a comparison, as a caller gives them. A client reads them so too."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from tpsbridge.arguments import require_type
from tpsbridge.result.folder import COMPARISON, check_output
from tpsbridge.result.inputs import Given, source_of
from tpsbridge.result.model import Result
from tpsbridge.result.verdict import warnings_of
from tpsbridge.text.sources import Source
from tpsengine.errors import InputError

MOST_PLANS, _LONGEST_NAME = 6, 64


@dataclass(frozen=True)
class Compared:
    """An RT Dose, and what is known of its plan. The case's plans fill in what is None."""

    name: str
    dose: Source
    fractions: int | None = None
    is_of_ions: bool | None = None
    warnings: Sequence[str] = ()


def compared(name: str, given: Given, most_bytes: int) -> Compared:
    own = Result.read(folder) if (folder := folder_of(given)) else given
    source = source_of(own, "dose", most_bytes)
    if not isinstance(own, Result):
        return Compared(name, source)
    plan, warnings = own.summary["plan"], warnings_of(own.summary)
    return Compared(name, source, plan["fractions"], plan["particle"] != "photon", warnings)


def folder_of(given: Given) -> Path | None:
    if isinstance(given, str | os.PathLike) and os.path.isdir(given):  # noqa: PTH112
        return Path(given)
    return None


def names_of(given: Sequence[Given], names: Sequence[str]) -> list[str]:
    """Those that the caller gives, or else the folders' or their parents', if those differ."""
    found = [names] if isinstance(names, str) else list(names) or _default_names(given)
    require_names(found, len(given))
    return found


def _default_names(given: Sequence[Given]) -> list[str]:
    folders = [folder and folder.resolve() for folder in map(folder_of, given)]
    numbered = [f"Plan {n}" for n in range(1, len(given) + 1)]
    for choices in (folders, [one and one.parent for one in folders]):
        names = [
            (one and one.name.encode(errors="replace").decode().strip()[:_LONGEST_NAME]) or other
            for one, other in zip(choices, numbered, strict=True)
        ]
        if len(set(names)) == len(names):
            return names
    return numbered


def require_names(names: Sequence[str], count: int) -> None:
    if not 2 <= count <= MOST_PLANS:
        raise InputError(f"A comparison takes 2 to {MOST_PLANS} plans, not {count}.")
    if len(names) != count:
        raise InputError(
            f"There are {count} plans and {len(names)} name(s). Give one for each, the "
            "reference's first."
        )
    for name in names:
        require_type(name, str, 'names=["Photons", "Protons"]')
    plain = {" ".join(name.split()) for name in names}
    if len(plain) < count or "" in plain or max(map(len, names)) > _LONGEST_NAME:
        raise InputError(f"The names must differ, and have 1 to {_LONGEST_NAME} characters each.")


def check_out(out: str | os.PathLike[str] | None, overwrite: bool) -> None:
    if out is not None:
        check_output(out, overwrite=overwrite, layout=COMPARISON)
    elif overwrite:
        raise InputError("--overwrite is for the folder of --out, so give that too.")
