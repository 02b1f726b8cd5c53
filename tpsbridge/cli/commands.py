"""One function for each command. They import what they need, so that `--help` is quick."""

import itertools
import logging
import tempfile
from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

import tpsbridge
from tpsbridge.cli.connection import connect, here_or_there, is_remote
from tpsbridge.cli.display import (
    ProgressLine,
    print_comparison,
    print_evaluation,
    print_figures,
    print_inventory,
    print_outcome,
    print_summary,
    show,
)
from tpsbridge.cli.selection import selection_keys
from tpsbridge.cli.signals import keeping_the_front
from tpsbridge.result.folder import check_output
from tpsbridge.result.model import Result
from tpsbridge.result.verdict import warnings_of
from tpsengine.errors import InputError
from tpsengine.progress import Progress


def plan(options: Namespace) -> int:
    protocol = titled_protocol(options)
    check_output(options.out, overwrite=options.overwrite)
    with ProgressLine() as progress:
        result = tpsbridge.plan(_case(options, progress), protocol, progress=progress)
    return finish(result, options.out, options.overwrite)


def pareto(options: Namespace) -> int:
    protocol = titled_protocol(options)
    keys = {"points": options.points, "time_limit_s": options.time_limit_s}
    return _here_or_on_server("pareto", options, protocol, keys, keeping_the_front)


def dose(options: Namespace) -> int:
    from tpsbridge.protocol.dose_options import DoseOptions

    names = "machine", "ct_calibration", *vars(DoseOptions())
    keys = {key: getattr(options, key) for key in names}
    keys["protocol"] = tpsbridge.Protocol.read(options.protocol) if options.protocol else None
    if options.detach:
        return _detached("submit_dose", options, options.plan, keys)
    return _here_or_on_server("recompute", options, options.plan, keys, nullcontext)


def _here_or_on_server(
    function: str,
    options: Namespace,
    subject: object,
    keys: dict[str, Any],
    guard: Callable[[Progress], AbstractContextManager[Progress]],
) -> int:
    """The package and its client each have `function`. `guard` lasts until all is written."""
    check_output(options.out, overwrite=options.overwrite)
    with ExitStack() as stack:
        with ProgressLine() as progress:
            if is_remote(options):
                with connect(options) as client:
                    keys = keys | selection_keys(options) | {"label": options.label or ""}
                    result = getattr(client, function)(
                        options.case, subject, progress=progress, **keys
                    )
            else:
                case, watched = _case(options, progress), stack.enter_context(guard(progress))
                result = getattr(tpsbridge, function)(case, subject, progress=watched, **keys)
        return finish(result, options.out, options.overwrite)


def titled_protocol(options: Namespace) -> "tpsbridge.Protocol":
    keys = {key: text for key in ("plan_label", "plan_name") if (text := getattr(options, key))}
    protocol = tpsbridge.Protocol.read(options.protocol)
    return protocol.replace(**keys) if keys else protocol


def _case(options: Namespace, progress: Progress) -> "tpsbridge.Case":
    progress("Reading", 0.0)
    return tpsbridge.read_case(options.case, **selection_keys(options))


def submit(options: Namespace) -> int:
    protocol = titled_protocol(options)
    if options.detach:
        return _detached("submit", options, protocol, {})
    return _here_or_on_server("plan", options, protocol, {}, nullcontext)


def _detached(method: str, options: Namespace, subject: object, keys: dict[str, Any]) -> int:
    if not is_remote(options):
        raise InputError("--detach is for a job on a server. Name it with --server.")
    with connect(options) as client:
        spent = [case_id := client.upload(options.case)]
        keys = keys | selection_keys(options) | {"label": options.label or ""}
        try:
            if options.register:  # the job keeps its own copy
                keys["register"] = client.upload(options.register)
                spent.append(keys["register"])
            print(getattr(client, method)(case_id, subject, **keys).id)
            spent.remove(case_id)
        finally:
            for one in spent:
                with suppress(OSError):
                    client.delete_case(one)
    return 0


def inspect(options: Namespace) -> int:
    with here_or_there(options) as worker:
        found = worker.inspect(options.case)
    print_figures(found, options.json, print_inventory)
    return 0


def evaluate(options: Namespace) -> int:
    protocol = tpsbridge.Protocol.read(options.protocol) if options.protocol else None
    with here_or_there(options) as worker:
        names = "metrics", "target", "prescription_gy", "fractions"
        keys = {key: getattr(options, key) for key in names}
        found = worker.evaluate(
            options.structures, options.dose, protocol=protocol, **keys, **selection_keys(options)
        )
    print_figures(found, options.json, print_evaluation)
    return 0 if found["goals_met"] else 3


def compare(options: Namespace) -> int:
    names = "structures", "percent", "mm", "threshold_percent", "local", "names", "out", "overwrite"
    keys = {key: getattr(options, key) for key in names} | selection_keys(options)
    keys["protocol"] = tpsbridge.Protocol.read(options.protocol) if options.protocol else None
    with here_or_there(options) as worker:
        found = worker.compare(options.reference, options.dose, **keys)
    print_figures(found, options.json, print_comparison)
    if options.out and not options.json:
        show(f"comparison.html, comparison.csv and comparison.json are in {options.out}")
    return 0


def batch(options: Namespace) -> int:
    outcomes = tpsbridge.batch(
        options.patients,
        tpsbridge.Protocol.read(options.protocol),
        options.out,
        scheduler=options.scheduler,
        workers=options.workers,
        on_outcome=print_outcome,
    )
    met = [outcome.summary["goals_met"] for outcome in outcomes if outcome.summary]
    warned = sum(bool(warnings_of(outcome.summary or {})) for outcome in outcomes)
    print(
        f"{len(met)} plan(s), {met.count(False)} with a failed goal, {warned} with a warning, and "
        f"{len(outcomes) - len(met)} error(s). cohort.csv and cohort.html are in {options.out}"
    )
    return 1 if len(met) < len(outcomes) else 0 if all(met) else 3


def demo(options: Namespace) -> int:
    from tpsbridge.sample.patient import PROTOCOL, write_sample
    from tpsbridge.server.main import Settings, serving

    names = (f"tpsbridge-demo{f'-{n}' if n > 1 else ''}" for n in itertools.count(1))
    out = options.out or next(name for name in names if not Path(name).exists())
    check_output(out, overwrite=False)
    with ExitStack() as stack:
        logging.disable(logging.WARNING)  # the server's are for an operator
        stack.callback(logging.disable, logging.NOTSET)
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        address = stack.enter_context(serving("127.0.0.1:0", Settings()))
        write_sample(Path(folder))
        print(f"Sending the sample patient to the gRPC service on {address}", flush=True)
        with tpsbridge.Client(address) as client, ProgressLine() as progress:
            result = client.plan(
                folder, tpsbridge.Protocol.read(Path(folder, PROTOCOL)), progress=progress
            )
    return finish(result, out, False)


def finish(result: Result, out: str, overwrite: bool) -> int:
    print_summary(result.summary, result.write(out, overwrite=overwrite))
    return 0 if result.goals_met else 3
