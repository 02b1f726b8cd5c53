"""From a command's options to a client."""

import os
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import tpsbridge
from tpsbridge.text.sources import read_source
from tpsengine.errors import InputError

if TYPE_CHECKING:
    from tpsbridge.client.client import Client


def connect(options: Namespace) -> "Client":
    token = os.environ.get("TPSBRIDGE_TOKEN")
    if options.token_file:
        token = read_source(options.token_file, "token file").text()
    return tpsbridge.Client(
        options.server,
        token=token,
        tls=options.tls,
        ca_cert=options.ca_cert,
        cert=options.cert,
        key=options.key,
    )


def is_remote(options: Namespace) -> bool:
    if not options.server and any(
        getattr(options, key) for key in ("token_file", "tls", "ca_cert", "cert", "key")
    ):
        raise InputError("Credentials are for a server. Name it with --server.")
    if not options.server and getattr(options, "label", None):
        raise InputError("--label names a job on a server. For the plan's own, give --plan-label.")
    return bool(options.server)


def here_or_there(options: Namespace) -> AbstractContextManager[Any]:
    """The package, or a client, whose methods have the names of the package's functions."""
    return connect(options) if is_remote(options) else nullcontext(tpsbridge)
