"""Radiotherapy planning from DICOM to DICOM.

The names in `__all__` are the public API. Every submodule but `tpsbridge.v1` is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tpsbridge.version import __version__
from tpsengine.errors import InputError, TooLargeError

if TYPE_CHECKING:
    from tpsbridge.batch.run import Outcome, batch
    from tpsbridge.case.assembly import read_case
    from tpsbridge.case.inventory import inspect
    from tpsbridge.case.model import Case
    from tpsbridge.client.client import Client
    from tpsbridge.client.connection import ServiceError
    from tpsbridge.client.job import Job, WaitingCase
    from tpsbridge.evaluation.comparison import compare
    from tpsbridge.evaluation.figures import evaluate
    from tpsbridge.planning.own_objectives import CustomObjective
    from tpsbridge.planning.pipeline import pareto, plan
    from tpsbridge.planning.recalculation import recompute
    from tpsbridge.protocol.schema import Protocol
    from tpsbridge.result.model import Result
    from tpsbridge.toolkit.first_protocol import init
    from tpsbridge.toolkit.machines import (
        build_linac,
        build_machine,
        check_machine,
        convert_machine,
        list_machines,
        plot_machine,
    )
    from tpsbridge.toolkit.operator import Influence, influence
    from tpsbridge.toolkit.schemas import schema

__all__ = [
    "Case",
    "Client",
    "CustomObjective",
    "Influence",
    "InputError",
    "Job",
    "Outcome",
    "Protocol",
    "Result",
    "ServiceError",
    "TooLargeError",
    "WaitingCase",
    "__version__",
    "batch",
    "build_linac",
    "build_machine",
    "check_machine",
    "compare",
    "convert_machine",
    "evaluate",
    "influence",
    "init",
    "inspect",
    "list_machines",
    "pareto",
    "plan",
    "plot_machine",
    "read_case",
    "recompute",
    "schema",
]

# Loaded on first use, so that a client needs no Numba and `--help` is quick.
_HOMES = {
    "batch.run": ("Outcome", "batch"),
    "case.assembly": ("read_case",),
    "case.inventory": ("inspect",),
    "case.model": ("Case",),
    "client.client": ("Client",),
    "client.job": ("Job", "WaitingCase"),
    "client.connection": ("ServiceError",),
    "evaluation.comparison": ("compare",),
    "evaluation.figures": ("evaluate",),
    "planning.pipeline": ("pareto", "plan"),
    "planning.recalculation": ("recompute",),
    "protocol.schema": ("Protocol",),
    "result.model": ("Result",),
    "planning.own_objectives": ("CustomObjective",),
    "toolkit.first_protocol": ("init",),
    "toolkit.machines": (
        "build_linac",
        "build_machine",
        "check_machine",
        "convert_machine",
        "list_machines",
        "plot_machine",
    ),
    "toolkit.operator": ("Influence", "influence"),
    "toolkit.schemas": ("schema",),
}

if not TYPE_CHECKING:
    # The first import of a package sets its name here, and would hide the function `batch`.
    import_module("tpsbridge.batch")
    del globals()["batch"]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"tpsbridge.{module}"), name)
        raise AttributeError(f"module 'tpsbridge' has no attribute {name!r}")
