"""Commands that make one small file: `init`, `schema`, and the actions of `machine`."""

import os
import secrets
import sys
from argparse import Namespace
from pathlib import Path

import tpsbridge
from tpsbridge.cli.connection import connect, here_or_there, is_remote
from tpsbridge.cli.display import print_figures, print_machine, show
from tpsbridge.cli.selection import selection_keys
from tpsbridge.storage import move_in
from tpsengine.errors import InputError


def init(options: Namespace) -> int:
    keys = {key: getattr(options, key) for key in ("target", "outline", "particle")}
    if is_remote(options):
        with connect(options) as client:
            text = client.starting_protocol(options.case, **keys, **selection_keys(options))
    else:
        from tpsbridge.toolkit.first_protocol import starting_protocol

        case = tpsbridge.read_case(options.case, **selection_keys(options))
        text = starting_protocol(case, *keys.values())
    return _deliver(text, options)


def schema(options: Namespace) -> int:
    from tpsbridge.toolkit.schemas import schema_text

    return _deliver(schema_text(options.format), options)


def list_(options: Namespace) -> int:
    with here_or_there(options) as worker:
        machines = worker.list_machines()
    for one in machines:
        show(f"{one['name']:<13} {one['particle']:<8}{one['energies']}")
    return 0


def check(options: Namespace) -> int:
    with here_or_there(options) as worker:
        figures = worker.check_machine(options.machine, particle=options.particle)
    print_figures(figures, options.json, print_machine)
    return 0


def plot(options: Namespace) -> int:
    if options.out and Path(options.out).suffix.lower() != ".svg":
        raise InputError("The plot is an SVG file, so its name must end in .svg.")
    return _deliver(tpsbridge.plot_machine(options.machine, particle=options.particle), options)


def convert(options: Namespace) -> int:
    return _deliver(tpsbridge.convert_machine(options.machine, particle=options.particle), options)


def build(options: Namespace) -> int:
    particle = options.particle or ("photon" if options.profiles else "proton")
    ions = ("spots", "source_distances_mm"), ("absolute", "continuous")
    photons = ("profiles", "output_factors", "energy"), ("base", "detector_mm")
    (needed, optional), other = (photons, ions) if particle == "photon" else (ions, photons)
    keys = {name: value for name in (*needed, *optional) if (value := getattr(options, name))}
    if lacking := [name for name in needed if name not in keys]:
        raise InputError(f"A {particle} machine needs {_flags(lacking)}.")
    if foreign := [name for names in other for name in names if getattr(options, name)]:
        raise InputError(f"A {particle} machine takes no {_flags(foreign)}.")
    if particle == "photon":
        return _deliver(
            tpsbridge.build_linac(options.depth_doses, name=options.name, **keys), options
        )
    keys |= {"name": options.name, "particle": particle}
    return _deliver(tpsbridge.build_machine(options.depth_doses, **keys), options)


def _flags(names: list[str]) -> str:
    return " and ".join(f"--{name.replace('_', '-')}" for name in names)


def _deliver(text: str, options: Namespace) -> int:
    """To standard output, or whole into a file."""
    data = text.encode()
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
