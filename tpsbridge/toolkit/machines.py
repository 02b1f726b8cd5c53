"""The actions of `tpsbridge machine`. A machine is a built-in name or a file."""

import pathlib
from collections.abc import Sequence
from typing import Any

from tpsbridge.arguments import Path
from tpsbridge.equipment import linac_measurements, measurements
from tpsbridge.equipment.catalogue import find_machine, read_machine
from tpsbridge.equipment.machine_text import linac_text, machine_text
from tpsbridge.protocol.keys import GENERIC
from tpsbridge.report import machine as report
from tpsbridge.text.sources import as_name, read_source
from tpsengine.errors import InputError
from tpsengine.machines.built_in import BUILT_IN
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.linacs.model import Linac
from tpsengine.machines.particles import IONS


def list_machines() -> list[dict[str, str]]:
    """The `name`, `particle` and `energies` of each built-in one."""
    machines = (make() for own in BUILT_IN.values() for make in own.values())
    return [
        {"name": one.name, "particle": one.particle.name, "energies": _energies(one)}
        for one in machines
    ]


def listed_file(path: pathlib.Path) -> dict[str, str]:
    """As in `list_machines`, for a machine that a server has under its file's name."""
    try:
        found = read_machine(read_source(path, "machine"))
    except InputError:
        return {"name": path.stem, "particle": "", "energies": "Its file cannot be read."}
    return {"name": path.stem, "particle": found.particle.name, "energies": _energies(found)}


def check_machine(machine: Path, *, particle: str | None = None) -> dict[str, Any]:
    """Its ranges and spot sizes, or a linac's square fields."""
    return report.machine_figures(_found(machine, particle))


def plot_machine(machine: Path, *, particle: str | None = None) -> str:
    """Its depth doses and spot sizes, as SVG."""
    return report.plot_machine(_found(machine, particle)).decode()


def convert_machine(machine: Path, *, particle: str | None = None) -> str:
    """As the text of a machine file."""
    if isinstance(found := _found(machine, particle), Linac):
        return linac_text(_with_heads(found))
    return machine_text(found)


def build_machine(
    depth_doses: Path,
    spots: Path,
    *,
    name: str,
    source_distances_mm: Sequence[float],
    particle: str = "proton",
    absolute: bool = False,
    continuous: bool = False,
) -> str:
    """The text of a machine file, from two tables of measurements."""
    if particle not in IONS:
        raise InputError(f'The particle "{particle}" is not one of {", ".join(IONS)}.')
    tables = read_source(depth_doses, "depth dose table"), read_source(spots, "spot table")
    keys = {
        "name": name,
        "particle": particle,
        "source_distances_mm": source_distances_mm,
        "continuous": continuous,
    }
    return machine_text(measurements.build_machine(*tables, keys, absolute=absolute))


def build_linac(
    depth_doses: Path,
    profiles: Path,
    output_factors: Path,
    *,
    name: str,
    energy: str | float,
    base: Path | None = None,
    detector_mm: float = 0.0,
) -> str:
    """The text of a linac's machine file, with one energy fitted to three tables of measurements.

    It has the collimator, speeds and other energies of the machine `base`. With no base, it has
    the collimator and speeds of "generic".
    """
    tables = (
        read_source(depth_doses, "depth dose table"),
        read_source(profiles, "profile table"),
        read_source(output_factors, "output factor table"),
    )
    if not isinstance(found := _found(base or GENERIC, "photon"), Linac):
        raise TypeError("A photon machine is a linac.")
    asked = {"name": name, "energy": energy, "detector_mm": detector_mm}
    return linac_text(
        linac_measurements.build_linac(tables, asked, _with_heads(found), is_own=bool(base))
    )


def _with_heads(linac: Linac) -> Linac:
    if not linac.has_heads:
        raise InputError(
            "matRad's photon kernels have no place in our format. Use the file as it is."
        )
    return linac


def _found(machine: Path, particle: str | None) -> Machine | Linac:
    return find_machine(as_name(machine), particle)


def _energies(machine: Machine | Linac) -> str:
    if isinstance(machine, Linac):
        return machine.energy_titles
    low, high = (machine.energies[n].nominal_mev for n in (0, -1))
    steps = "continuous" if machine.continuous else f"{len(machine.energies)} energies"
    return f"{low:g} to {high:g} MeV/u, {steps}"
