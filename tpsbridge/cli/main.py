"""The `tpsbridge` command: its exit status."""

import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from tpsbridge.cli.arguments import build_parser
from tpsengine.errors import InputError


def run() -> NoReturn:
    """As a process of its own. Looking for cycles among the millions of objects that Numba and
    pydicom make, while they load and again at the exit, would take a tenth of a short plan."""
    gc.set_threshold(1_000_000 if sys.argv[1:2] in (["plan"], ["dose"]) else 100_000)
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console that lacks a character must not stop us
            stream.reconfigure(errors="replace")
    try:
        status = int(options.run(options))
        sys.stdout.flush()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        print(f"Error: {str(error) or 'Out of memory.'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    return status
