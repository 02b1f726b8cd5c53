"""One function for each command. They import what they need, so that `--help` is quick."""

import itertools
import logging
import os
import signal
import tempfile
import threading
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
                    keys = keys | selection_keys(options) | {"progress": progress}
                    result = getattr(client, function)(options.case, subject, **keys)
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
        with connect(options) as client:
            case_id = client.upload(options.case)
            keys, spent = selection_keys(options), [case_id]
            try:
                if options.register:  # the job keeps its own copy
                    keys["register"] = client.upload(options.register)
                    spent.append(keys["register"])
                print(client.submit(case_id, protocol, **keys).id)
                spent.remove(case_id)
            finally:
                for one in spent:
                    with suppress(OSError):
                        client.delete_case(one)
        return 0
    check_output(options.out, overwrite=options.overwrite)
    with connect(options) as client, ProgressLine() as progress:
        result = client.plan(options.case, protocol, progress=progress, **selection_keys(options))
    return finish(result, options.out, options.overwrite)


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


def serve(options: Namespace) -> int:
    from tpsbridge.server.access import Access
    from tpsbridge.server.main import Settings, serving

    def given(kind: type) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(options).items()
            if key in kind.__annotations__ and value is not None
        }

    stop, nodes = threading.Event(), list[str]()
    for number in signal.Signals:
        if (
            number.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
            and signal.getsignal(number) != signal.SIG_IGN
        ):
            signal.signal(number, lambda *_: stop.set())
    os.umask(0o077)  # all that the server and its workers write is patients' data
    log = logging.StreamHandler()
    log.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logging.getLogger("tpsbridge").addHandler(log)
    settings = Settings(access=Access(**given(Access)), **given(Settings))
    with serving(options.listen, settings, nodes.append) as address:
        print(
            f"Listening on {address}", *(f"DICOM node on {n}" for n in nodes), sep="\n", flush=True
        )
        if not options.data:
            print("With no --data, cases and jobs last only until the server stops.", flush=True)
        while not stop.wait(0.2):
            pass
    return 0


def demo(options: Namespace) -> int:
    from tpsbridge.sample.patient import PROTOCOL, write_sample
    from tpsbridge.server.main import Settings, serving

    names = (f"tpsbridge-demo{f'-{n}' if n > 1 else ''}" for n in itertools.count(1))
    out = options.out or next(name for name in names if not Path(name).exists())
    check_output(out, overwrite=False)
    with tempfile.TemporaryDirectory() as folder, serving("127.0.0.1:0", Settings()) as address:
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
