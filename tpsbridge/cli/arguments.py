"""The commands and their options."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tpsbridge.cli import commands, files, jobs
from tpsbridge.cli.parser import Parser
from tpsbridge.cli.selection import add_case_choice, add_structure_choice
from tpsbridge.protocol.spellings import particle_name
from tpsbridge.rpc.addresses import DEFAULT_ADDRESS
from tpsbridge.version import __version__
from tpsengine.machines.particles import PARTICLES

_EXIT_STATUS = (
    "exit status: 0 done; 2 bad input, nothing written; 3 written, but a goal failed; "
    "1 anything else"
)


def build_parser() -> ArgumentParser:
    parser = Parser(
        prog="tpsbridge",
        description="Radiotherapy planning from DICOM to DICOM. Not a medical device.",
        epilog=_EXIT_STATUS,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"tpsbridge {__version__}")
    top = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = _command(
        top, commands.demo, "plan the sample patient through a gRPC service on loopback"
    )
    demo.add_argument(
        "--out", metavar="DIR", help="a new or empty folder (default: tpsbridge-demo)"
    )
    _command(top, commands.inspect, "list what a case holds", _case, _json, _maybe_server)
    _command(
        top,
        files.init,
        "write a starting protocol for a case",
        _case,
        _init,
        add_case_choice,
        _file,
    )
    planning = _case, _protocol, _titles, add_case_choice
    _command(top, commands.plan, "optimise a plan and compute its dose", *planning, _out)
    _command(
        top,
        commands.pareto,
        "find an arc's front of dose against time",
        *planning,
        _front,
        _out,
        _maybe_server,
    )
    _command(
        top,
        commands.dose,
        "recompute the dose of an existing plan",
        _case,
        _dose,
        add_case_choice,
        _out,
        _maybe_server,
    )
    _command(
        top,
        commands.evaluate,
        "give the DVH figures of any RT Dose",
        _evaluate,
        add_structure_choice,
        _json,
        _maybe_server,
    )
    _command(
        top,
        commands.compare,
        "set two or more plans, or batches, side by side",
        _compare,
        add_structure_choice,
        _json,
        _maybe_server,
    )
    actions = _group(top, "machine", "list, check, plot, convert and build machines")
    _command(actions, files.list_, "list the built-in ones")
    _command(actions, files.check, "read one, and give its ranges and spot sizes", _machine, _json)
    _command(actions, files.plot, "draw its depth doses and spot sizes as SVG", _machine, _file)
    _command(actions, files.convert, "write it as a machine file of ours", _machine, _file)
    _command(actions, files.build, "make a machine file from measurements", _build, _file)
    _command(top, files.schema, "write a JSON Schema for editors", _format, _file)
    _command(top, commands.batch, "plan a whole set of patients", _batch, _protocol)
    _command(top, commands.serve, "run the gRPC service and the DICOM node", _serve)
    _command(top, commands.submit, "plan a case on a server", *planning, _out_or_detach, _server)

    actions = _group(top, "jobs", "list, watch, cancel and fetch your jobs on a server")
    _command(actions, jobs.list_, "list them, oldest first", _json, _server)
    _command(actions, jobs.watch, "follow one until it ends", _job, _server)
    _command(actions, jobs.cancel, "stop one", _job, _server)
    _command(
        actions, jobs.stop_search, "end one's Pareto search, and keep its front", _job, _server
    )
    _command(actions, jobs.fetch, "wait for one and write its result", _job, _out, _server)
    _command(
        actions,
        jobs.delete,
        "remove one, its result, and its case if no other job has it",
        _job,
        _server,
    )
    return parser


def _group(parent: Any, name: str, summary: str) -> Any:
    parser = parent.add_parser(name, help=summary, description=summary)
    return parser.add_subparsers(required=True, metavar="ACTION")


def _command(
    parent: Any, run: Callable[..., int], summary: str, *parts: Callable[[ArgumentParser], None]
) -> ArgumentParser:
    parser: ArgumentParser = parent.add_parser(
        run.__name__.rstrip("_").replace("_", "-"),
        help=summary,
        description=summary,
        epilog=_EXIT_STATUS,
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    for add in parts:
        add(parser)
    return parser


def _positive(kind: Callable[[str], float], most: float = 1e9) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not (math.isfinite(value := kind(text)) and 0 < value <= most):
            raise ArgumentTypeError(f"must be above 0 and at most {most:,.0f}")
        return value

    return number


def _case(parser: ArgumentParser) -> None:
    parser.add_argument("case", metavar="CASE", help="a folder, searched at any depth, or a zip")


def _job(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="its ID")


def _json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")


def _protocol(parser: ArgumentParser) -> None:
    parser.add_argument("--protocol", required=True, metavar="FILE", help="what to plan, as YAML")


def _titles(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--plan-label", metavar="TEXT", help="up to 16 characters (default: the method and a code)")
    add("--plan-name", metavar="TEXT", help="up to 64 characters")


def _out(parser: ArgumentParser, choice: Any = None) -> None:
    (choice or parser).add_argument(
        "--out", required=not choice, metavar="DIR", help="a new or empty folder"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier result in DIR")


def _out_or_detach(parser: ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("--detach", action="store_true", help="print the job's ID, and do not wait")
    _out(parser, choice)


def _server(parser: ArgumentParser, default: str | None = DEFAULT_ADDRESS) -> None:
    add = parser.add_argument_group("server").add_argument
    add(
        "--server",
        default=default,
        metavar="HOST:PORT",
        help=f"default: {default or 'none, work here'}",
    )
    add("--token-file", metavar="FILE", help="holds your token (default: $TPSBRIDGE_TOKEN)")
    add("--tls", action="store_true", help="use TLS, trusting the public authorities")
    add("--ca-cert", metavar="PEM", help="use TLS, trusting this authority")
    add("--cert", metavar="PEM", help="your certificate")
    add("--key", metavar="PEM", help="its key")


def _maybe_server(parser: ArgumentParser) -> None:
    _server(parser, None)


def _count(text: str) -> int:
    """Such as 5000000 or 5e6."""
    try:
        if (number := float(text)).is_integer():
            return int(number)
    except ValueError:
        pass
    raise ArgumentTypeError(f"should be a whole number such as 5000000 or 5e6, not {text!r}")


def _dose(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--plan", required=True, metavar="RP.dcm", help="an RT Plan or RT Ion Plan")
    add("--machine", required=True, metavar="M", help="a built-in name, or a machine file")
    add("--ct-calibration", default="generic", metavar="C", help="generic (default), or a table")
    add(
        "--engine",
        choices=["pencil-beam", "monte-carlo", "collapsed-cone"],
        help="default: collapsed-cone for photons, else pencil-beam",
    )
    add("--protons", type=_count, metavar="N", help="Monte Carlo: stop at so many")
    add(
        "--uncertainty-percent",
        type=float,
        metavar="P",
        help="Monte Carlo: or at this (default: 1)",
    )
    add("--seed", type=int, metavar="N", help="Monte Carlo: default: 0")
    add("--setup-mm", type=float, metavar="MM", help="evaluate robustness against such shifts")
    add("--range-percent", type=float, metavar="P", help="and against such range errors")
    add("--grid-mm", type=float, metavar="MM", help="default: 2.5")
    add("--rbe", type=float, help="a constant (default: 1.1 for protons, else 1)")
    add("--outline", metavar="ROI", help="the patient's outline, if it is ambiguous")
    add("--protocol", metavar="FILE", help="take its goals, overrides, dose, robustness and more")


def _evaluate(parser: ArgumentParser) -> None:
    parser.add_argument(
        "structures", metavar="STRUCTURES", help="a case, or one RTSTRUCT or SEG file"
    )
    parser.add_argument(
        "--dose",
        action="append",
        required=True,
        metavar="RD.dcm",
        help="an RT Dose; repeat it for a sum",
    )
    parser.add_argument("--protocol", metavar="FILE", help="judge the dose by its goals")
    add = parser.add_argument
    add(
        "--metric",
        action="append",
        default=[],
        dest="metrics",
        metavar="M",
        help="also give this for every ROI, as D2cc, V20Gy[cc] or 'EQD2(3) Dmean'; may be repeated",
    )
    add("--target", metavar="ROI", help="give its conformity (default: the protocol's)")
    add("--prescription-gy", type=float, metavar="GY", help="its dose (default: the protocol's)")
    add("--fractions", type=int, metavar="N", help="for an EQD2 or a BED (default: the protocol's)")


def _front(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--points", type=int, metavar="N", help="the most plans, 2 or more (default: 16)"
    )
    parser.add_argument("--time-limit-s", type=float, metavar="S", help="for the search")


def _compare(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("reference", metavar="REFERENCE", help="an RT Dose, an output folder or a batch's folder")
    add("dose", metavar="DOSE", nargs="+", help="one or more to hold against it")
    add("--structures", metavar="STRUCTURES", help="a case or one file, for DVHs and the CT")
    add("--protocol", metavar="FILE", help="for its goals, aliases, regions and NTCP models")
    add(
        "--name",
        action="append",
        default=[],
        dest="names",
        metavar="NAME",
        help="once for each plan, the reference first",
    )
    add("--out", metavar="DIR", help="a new or empty folder, for a page and a table")
    add("--overwrite", action="store_true", help="replace an earlier comparison in DIR")
    add("--percent", type=float, default=3.0, help="of the greatest reference dose (default: 3)")
    add("--mm", type=float, default=3.0, help="distance to agreement (default: 3)")
    add(
        "--threshold-percent",
        type=float,
        default=10.0,
        metavar="PERCENT",
        help="lower doses are not judged (default: 10)",
    )
    add("--local", action="store_true", help="take --percent of each voxel's own dose")


def _file(parser: ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="default: standard output")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE")


def _init(parser: ArgumentParser) -> None:
    parser.add_argument("--target", metavar="ROI", help="default: the likeliest by type and name")
    parser.add_argument(
        "--particle",
        type=particle_name,
        choices=PARTICLES,
        default="proton",
        help="default: proton",
    )
    parser.add_argument(
        "--outline", metavar="ROI", help="the patient's outline, if it is ambiguous"
    )


def _format(parser: ArgumentParser) -> None:
    parser.add_argument(
        "format", nargs="?", choices=["protocol", "machine", "linac"], default="protocol"
    )


def _machine(parser: ArgumentParser) -> None:
    parser.add_argument("machine", metavar="M", help="a built-in name, or a machine file")
    parser.add_argument("--particle", choices=PARTICLES, help="of a built-in one (default: proton)")


def _build(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--name", required=True, help="as the planning system knows it")
    add("--particle", choices=PARTICLES, help="default: proton, or photon with --profiles")
    add("--depth-doses", required=True, metavar="CSV", help="in water; integrated for ions")
    add = parser.add_argument_group("ions").add_argument
    add("--spots", metavar="CSV", help="spot sizes in air")
    add(
        "--source-distances-mm",
        nargs=2,
        metavar=("X", "Y"),
        help="from the virtual sources to the isocentre",
    )
    add("--absolute", action="store_true", help="the depth doses are in Gy mm² per MU")
    add("--continuous", action="store_true", help="it delivers energies between the measured ones")
    add = parser.add_argument_group("photons").add_argument
    add("--profiles", metavar="CSV", help="across square fields, in water")
    add("--output-factors", metavar="CSV", help="of square fields, in water")
    add("--energy", metavar="MV", help='as 6 or "6FFF"')
    add("--base", metavar="M", help="a linac's file, whose collimator and other energies are kept")
    add("--detector-mm", type=float, metavar="MM", help="its width in the profiles (default: 0)")


def _batch(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("patients", metavar="PARENT_OR_MANIFEST", help="a folder of cases, or a CSV manifest")
    add("--out", required=True, metavar="DIR", help="a new or empty folder, or this batch's")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster (default: this machine)")
    add("--workers", type=int, metavar="N", help="patients at once on this machine (default: 1)")


def _serve(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--listen", default=DEFAULT_ADDRESS, metavar="HOST:PORT", help="default: %(default)s")
    add("--data", type=Path, metavar="DIR", help="keeps cases and jobs (default: until it stops)")
    add("--dicom", type=Path, metavar="FILE", help="also be a DICOM node, with these settings")
    add("--workers", type=_positive(int, 256), metavar="N", help="jobs at once (default: 1)")
    add("--max-queue", type=_positive(int), metavar="N", help="unfinished jobs (default: 100)")
    add(
        "--max-upload-mb",
        type=_positive(float, 8000),
        metavar="MB",
        help="of a case, also unzipped (default: 4000)",
    )
    add(
        "--keep-days",
        type=_positive(float, 36500),
        metavar="DAYS",
        help="then cases and jobs are deleted (default: 30)",
    )
    add = parser.add_argument_group("security").add_argument
    add("--tls-cert", type=Path, metavar="PEM", help="the server's certificate")
    add("--tls-key", type=Path, metavar="PEM", help="its key")
    add("--client-ca", type=Path, metavar="PEM", help="admit only certificates from this authority")
    add("--tokens", type=Path, metavar="FILE", help="admit only these tokens")
    add(
        "--insecure",
        action="store_true",
        help="allow an address beyond loopback with no TLS or login",
    )
