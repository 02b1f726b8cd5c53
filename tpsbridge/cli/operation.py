"""The commands of a server's operator."""

import logging
import os
import signal
import threading
from argparse import Namespace
from typing import Any

from tpsbridge.cli.connection import connect, is_remote
from tpsbridge.cli.display import ProgressLine, show
from tpsbridge.version import __version__
from tpsengine.errors import InputError


def serve(options: Namespace) -> int:
    from tpsbridge.server.access import Access
    from tpsbridge.server.main import Settings, serving
    from tpsbridge.server.work import quieten

    def given(kind: type) -> dict[str, Any]:
        return {
            key: value
            for key, value in vars(options).items()
            if key in kind.__annotations__ and value is not None
        }

    stop, nodes, pages = threading.Event(), list[str](), list[str]()
    for number in signal.Signals:
        if (
            number.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
            and signal.getsignal(number) != signal.SIG_IGN
        ):
            signal.signal(number, lambda *_: stop.set())
    os.umask(0o077)  # all that the server and its workers write is patients' data
    _start_log(options.log_level)
    quieten()
    settings = Settings(access=Access(**given(Access)), **given(Settings))
    with serving(options.listen, settings, nodes.append, pages.append) as address:
        lines = [f"Listening on {address}", *(f"DICOM node on {one}" for one in nodes)]
        lines += (f"Page of jobs on {one}" for one in pages)
        if not options.data:
            lines.append("With no --data, cases and jobs last only until the server stops.")
        print(*lines, sep="\n", flush=True)
        while not stop.wait(0.2):
            pass
    return 0


def _start_log(level: str) -> None:
    handler, log = logging.StreamHandler(), logging.getLogger("tpsbridge")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(level.upper())


def compile_(options: Namespace) -> int:
    from tpsbridge.toolkit.compilation import compile_kernels

    with ProgressLine() as progress:
        folder = compile_kernels(progress)
    show(f"The kernels are in {folder}")
    return 0


def backup(options: Namespace) -> int:
    with connect(options) as client:
        client.backup(options.out)
    show(f"Wrote {options.out}. To restore it, give a copy to `tpsbridge serve --data`.")
    return 0


def erase(options: Namespace) -> int:
    with connect(options) as client:
        found = client.erase_patient(options.patient_id)
    said = "Erased {jobs} job(s), {cases} case(s) and {inbox_files} file(s) of the inbox."
    if not any(found.values()):
        raise InputError("The server has nothing with that Patient ID. It must match exactly.")
    show(said.format(**found))
    return 0


def version(options: Namespace) -> int:
    show(f"tpsbridge {__version__}")
    if is_remote(options):
        with connect(options) as client:
            show(f"server {client.version()}")
    return 0
