"""Commands that make one small file: `init`, `schema`, and the actions of `machine`."""

import os
import secrets
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import tpsbridge
from tpsbridge.cli.display import print_figures, print_machine, show
from tpsbridge.cli.selection import selection_keys
from tpsbridge.storage import move_in
from tpsbridge.text.sources import read_source
from tpsengine.errors import InputError

if TYPE_CHECKING:
    from tpsengine.machines.ions.model import Machine
    from tpsengine.machines.linacs.model import Linac


def init(options: Namespace) -> int:
    from tpsbridge.toolkit.first_protocol import starting_protocol

    case = tpsbridge.read_case(options.case, **selection_keys(options))
    return _deliver(starting_protocol(case, options.target, options.outline).encode(), options)


def schema(options: Namespace) -> int:
    from tpsbridge.toolkit.schemas import schema_text

    return _deliver(schema_text(options.format).encode(), options)


def list_(options: Namespace) -> int:
    from tpsengine.machines.built_in import BUILT_IN
    from tpsengine.machines.linacs.model import Linac

    for machine in (make() for own in BUILT_IN.values() for make in own.values()):
        if isinstance(machine, Linac):
            show(f"{machine.name:<14}{machine.particle.name:<8}{machine.energy_mv:g} MV")
            continue
        low, high = (machine.energies[n].nominal_mev for n in (0, -1))
        steps = "continuous" if machine.continuous else f"{len(machine.energies)} energies"
        show(f"{machine.name:<14}{machine.particle.name:<8}{low:g} to {high:g} MeV/u, {steps}")
    return 0


def check(options: Namespace) -> int:
    from tpsbridge.report.machine import machine_figures

    print_figures(machine_figures(_machine(options)), options.json, print_machine)
    return 0


def plot(options: Namespace) -> int:
    from tpsbridge.report.machine import plot_machine

    if options.out and Path(options.out).suffix.lower() != ".svg":
        raise InputError("The plot is an SVG file, so its name must end in .svg.")
    return _deliver(plot_machine(_machine(options)), options)


def convert(options: Namespace) -> int:
    from tpsbridge.equipment.machine_text import machine_text
    from tpsengine.machines.linacs.model import Linac

    if isinstance(machine := _machine(options), Linac):
        raise InputError("Our machine format is for ions. Use a photon machine as it is.")
    return _deliver(machine_text(machine).encode(), options)


def build(options: Namespace) -> int:
    from tpsbridge.equipment.machine_text import machine_text
    from tpsbridge.equipment.measurements import build_machine

    keys = {
        k: getattr(options, k) for k in ("name", "particle", "source_distances_mm", "continuous")
    }
    tables = (
        read_source(options.depth_doses, "depth dose table"),
        read_source(options.spots, "spot table"),
    )
    machine = build_machine(*tables, keys, absolute=options.absolute)
    return _deliver(machine_text(machine).encode(), options)


def _machine(options: Namespace) -> "Machine | Linac":
    from tpsbridge.equipment.catalogue import find_machine

    return find_machine(options.machine, options.particle)


def _deliver(data: bytes, options: Namespace) -> int:
    """To standard output, or whole into a file."""
    if not options.out:
        sys.stdout.flush()
        sys.stdout.buffer.write(data)
        return 0
    path = Path(options.out)
    if os.path.lexists(path) and not (options.overwrite and path.is_file()):
        raise InputError(f'"{path}" exists. Give another file, or pass --overwrite.')
    draft = path.with_name(f".tpsbridge-{secrets.token_hex(4)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch()
    except OSError as error:
        raise InputError(f'"{path}" cannot be written: {error.strerror}.') from None
    try:
        draft.write_bytes(data)
        move_in(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    show(f"Wrote {path}")
    return 0
