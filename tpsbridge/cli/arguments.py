"""The commands, and which options each takes."""

from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any

from tpsbridge.cli import commands, files, jobs, operation, options
from tpsbridge.cli import server_options as remote
from tpsbridge.cli.options import add_case, add_file, add_json, add_machine, add_out, add_protocol
from tpsbridge.cli.parser import Parser
from tpsbridge.cli.selection import add_case_choice, add_structure_choice
from tpsbridge.cli.server_options import add_job, add_label, add_maybe_server, add_server
from tpsbridge.version import __version__

_EXIT_STATUS = (
    "exit status: 0 done; 2 bad input, nothing written; 3 written, but a goal failed; "
    "1 anything else"
)
_PLANNING = add_case, add_protocol, options.add_titles, add_case_choice
_JOB = options.add_out_or_detach, add_label


def build_parser() -> ArgumentParser:
    parser = Parser(
        prog="tpsbridge",
        description="Radiotherapy planning from DICOM to DICOM. Not a medical device.",
        epilog=_EXIT_STATUS,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"tpsbridge {__version__}")
    top = parser.add_subparsers(required=True, metavar="COMMAND")

    _planning_commands(top)
    _machine_commands(_group(top, "machine", "list, check, plot, convert and build machines"))
    _server_commands(top)
    _job_commands(_group(top, "jobs", "list, watch, cancel and fetch your jobs on a server"))
    return parser


def _planning_commands(top: Any) -> None:
    demo = _command(top, commands.demo, "plan the sample patient through a server on loopback")
    demo.add_argument(
        "--out", metavar="DIR", help="a new or empty folder (default: tpsbridge-demo)"
    )
    figures = add_json, add_maybe_server
    _command(top, commands.inspect, "list what a case holds", add_case, *figures)
    parts = add_case, options.add_init, add_case_choice, add_file, add_maybe_server
    _command(top, files.init, "write a starting protocol for a case", *parts)
    _command(top, commands.plan, "optimise a plan and compute its dose", *_PLANNING, add_out)
    front = *_PLANNING, options.add_front, add_out, add_label, add_maybe_server
    _command(top, commands.pareto, "find an arc's front of dose against time", *front)
    dose = add_case, options.add_dose, add_case_choice, *_JOB, add_maybe_server
    _command(top, commands.dose, "recalculate the dose of an existing plan", *dose)
    judged = add_structure_choice, *figures
    summary = "give the DVH figures of any RT Dose"
    _command(top, commands.evaluate, summary, options.add_evaluate, *judged)
    summary = "set two or more plans, or batches, side by side"
    _command(top, commands.compare, summary, options.add_compare, *judged)
    _command(top, commands.batch, "plan a whole set of patients", options.add_batch, add_protocol)
    _command(top, files.schema, "write a JSON Schema for editors", options.add_format, add_file)


def _machine_commands(group: Any) -> None:
    _command(group, files.list_, "list the built-in ones, and a server's", add_maybe_server)
    summary = "read one, and give its ranges and spot sizes"
    _command(group, files.check, summary, add_machine, add_json, add_maybe_server)
    _command(group, files.plot, "draw its depth doses and spot sizes as SVG", add_machine, add_file)
    _command(group, files.convert, "write it as a machine file of ours", add_machine, add_file)
    _command(
        group, files.build, "make a machine file from measurements", options.add_build, add_file
    )


def _server_commands(top: Any) -> None:
    _command(top, operation.compile_, "compile every kernel, ahead of the first plan")
    _command(top, operation.serve, "run the gRPC service and the DICOM node", remote.add_serve)
    _command(top, commands.submit, "plan a case on a server", *_PLANNING, *_JOB, add_server)
    _command(top, operation.backup, "copy a running server's data", remote.add_backup, add_server)
    summary = "remove all of a patient's data from a server"
    _command(top, operation.erase, summary, remote.add_patient, add_server)
    _command(top, operation.version, "give this version, and a server's", add_maybe_server)


def _job_commands(group: Any) -> None:
    _command(group, jobs.list_, "list them, oldest first", remote.add_all, add_json, add_server)
    _command(group, jobs.inbox, "list the cases that wait in the DICOM node", add_json, add_server)
    _command(group, jobs.fetch, "wait for one and write its result", add_job, add_out, add_server)
    for run, summary in (
        (jobs.watch, "follow one until it ends"),
        (jobs.cancel, "stop one"),
        (jobs.stop_search, "end one's Pareto search, and keep its front"),
        (jobs.resend, "send one's result to its planning system again"),
        (jobs.delete, "remove one, its result, and its case if no other job has it"),
    ):
        _command(group, run, summary, add_job, add_server)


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
