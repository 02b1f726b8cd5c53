"""The options of a server, and of the commands that call one."""

import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from pathlib import Path

from tpsbridge.rpc.addresses import DEFAULT_ADDRESS


def _positive(kind: Callable[[str], float], most: float = 1e9) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not (math.isfinite(value := kind(text)) and 0 < value <= most):
            raise ArgumentTypeError(f"must be above 0 and at most {most:,.0f}")
        return value

    return number


def add_job(parser: ArgumentParser) -> None:
    parser.add_argument("job", metavar="JOB", help="its ID")


def add_server(parser: ArgumentParser, default: str | None = DEFAULT_ADDRESS) -> None:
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


def add_maybe_server(parser: ArgumentParser) -> None:
    add_server(parser, None)


def add_serve(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--listen", default=DEFAULT_ADDRESS, metavar="HOST:PORT", help="default: %(default)s")
    add("--data", type=Path, metavar="DIR", help="keeps cases and jobs (default: until it stops)")
    add("--dicom", type=Path, metavar="FILE", help="also be a DICOM node, with these settings")
    add("--http", metavar="HOST:PORT", help="also show a page of jobs, /healthz and /metrics")
    add(
        "--log-level",
        type=str.lower,
        choices=["debug", "info", "warning", "error"],
        default="info",
        help="of standard error (default: info)",
    )
    add("--workers", type=_positive(int, 256), metavar="N", help="jobs at once (default: 1)")
    add("--max-queue", type=_positive(int), metavar="N", help="unfinished jobs (default: 100)")
    add(
        "--max-job-minutes",
        type=_positive(float, 1e6),
        metavar="MINUTES",
        help="then a running job fails (default: no limit)",
    )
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
        "--admin",
        action="append",
        dest="admins",
        metavar="NAME",
        help="a client that is an administrator; may be repeated",
    )
    add(
        "--insecure",
        action="store_true",
        help="allow an address beyond loopback with no TLS or login",
    )


def add_label(parser: ArgumentParser) -> None:
    parser.add_argument("--label", metavar="TEXT", help="what people know the job by on the server")


def add_all(parser: ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="every client's, for an administrator")


def add_backup(parser: ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="a new or empty folder")


def add_patient(parser: ArgumentParser) -> None:
    parser.add_argument("patient_id", metavar="PATIENT_ID", help="the DICOM Patient ID, exactly")
