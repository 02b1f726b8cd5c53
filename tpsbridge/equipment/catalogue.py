"""From the names in a protocol to a machine and a CT calibration."""

import hashlib
import os
import re
from dataclasses import dataclass
from pathlib import PurePath

from tpsbridge.equipment import matrad, mcsquare
from tpsbridge.equipment.calibration import GENERIC_CALIBRATION, GENERIC_DENSITIES, read_calibration
from tpsbridge.equipment.linac_file import LinacFile, to_linac
from tpsbridge.equipment.machine_file import FORMAT, MachineFile, to_machine
from tpsbridge.protocol.keys import GENERIC
from tpsbridge.protocol.sections import VERSION
from tpsbridge.protocol.spellings import particle_name
from tpsbridge.text.documents import Place, load_yaml, validated
from tpsbridge.text.sources import Choice, Source, is_path, read_source
from tpsengine.errors import InputError
from tpsengine.machines.built_in import BUILT_IN
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.linacs.model import Linac
from tpsengine.machines.particles import PARTICLES, PHOTON
from tpsengine.patient.calibration import Calibration


@dataclass(frozen=True)
class Equipment:
    machine: Machine | Linac
    calibration: Calibration
    origins: dict[str, dict[str, str | None]]  # by protocol key: `name`, and a file's `sha256`
    assumptions: tuple[str, ...]


def built_in_names(key: str) -> str:
    """For a message."""
    others = [
        f"{name} ({particle.name} only)"
        for particle, machines in BUILT_IN.items()
        for name in machines
        if key == "machine" and name != GENERIC
    ]
    return ", ".join([GENERIC, *others])


def is_built_in(key: str, name: str) -> bool:
    return name == GENERIC or (key == "machine" and any(name in own for own in BUILT_IN.values()))


def on_disk(machine: str, calibration: str) -> tuple[Choice, Choice]:
    """Read whichever is a path."""

    def find(key: str, name: str) -> Choice:
        return read_source(name, key) if is_path(name) and os.path.lexists(name) else name

    return find("machine", machine), find("ct_calibration", calibration)


def load_equipment(particle: str, machine_choice: Choice, calibration_choice: Choice) -> Equipment:
    built_in = BUILT_IN[PARTICLES[particle]]
    origins: dict[str, dict[str, str | None]] = {}
    for key, choice, known in (
        ("machine", machine_choice, built_in),
        ("ct_calibration", calibration_choice, [GENERIC]),
    ):
        if isinstance(choice, Source):
            origins[key] = {"name": choice.name, "sha256": hashlib.sha256(choice.data).hexdigest()}
        elif choice in known:
            origins[key] = {"name": choice, "sha256": None}
        else:
            raise InputError(
                f'{key} "{choice}" is neither a file nor built in. Built in: {built_in_names(key)}.'
            )

    machine = (
        built_in[machine_choice]()
        if isinstance(machine_choice, str)
        else read_machine(machine_choice)
    )
    if machine.particle.name != particle:
        raise InputError(
            f'Machine "{machine.name}" is a {machine.particle.name} machine, and the plan is '
            f"for {particle}."
        )
    photons = isinstance(machine, Linac)
    if isinstance(calibration_choice, str):
        note = "The built-in CT calibration was used. It is not this scanner's."
        table = GENERIC_DENSITIES if photons else GENERIC_CALIBRATION
        return Equipment(machine, table, origins, (*machine.assumptions, note))
    return Equipment(
        machine, read_calibration(calibration_choice, photons), origins, machine.assumptions
    )


def find_machine(name: str, particle: str | None) -> Machine | Linac:
    return chosen_machine(on_disk(name, GENERIC)[0], particle)


def chosen_machine(choice: Choice, particle: str | None) -> Machine | Linac:
    """A file, or a built-in one: that for the `particle`, or else the first of its name."""
    if particle is not None and particle not in PARTICLES:
        raise InputError(f'The particle "{particle}" is not one of {", ".join(PARTICLES)}.')
    if isinstance(choice, Source) and not particle:
        return read_machine(choice)
    owners = (one.name for one, own in BUILT_IN.items() if choice in own)
    return load_equipment(particle or next(owners, "proton"), choice, GENERIC).machine


def read_machine(source: Source) -> Machine | Linac:
    """Any of the three formats, told apart by content."""
    lines: dict[Place, int] = {}
    name = re.sub(r"[^A-Za-z0-9_.-]", "_", PurePath(source.name).stem)[:16] or "machine"
    if matrad.is_base_data(source.data):
        if isinstance(found := matrad.base_data(source, name), Linac):
            return found
        keys, notes = found
    elif FORMAT in (text := source.text()):
        keys, lines = load_yaml(source)
        if particle_name(keys.get("particle")) == PHOTON.name:
            return to_linac(validated(LinacFile, keys, source.name, lines))
        return to_machine(validated(MachineFile, keys, source.name, lines))
    elif mcsquare.is_beam_data_library(text):
        keys, lines, notes = mcsquare.library_keys(source)
    else:
        raise InputError(
            f'{source.name} is not a machine file. Expected YAML with "format: {FORMAT}", '
            "an MCsquare beam data library, or matRad base data."
        )
    keys |= {"format": FORMAT, "version": VERSION, "name": name}
    return to_machine(validated(MachineFile, keys, source.name, lines), tuple(notes))
