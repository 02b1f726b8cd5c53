"""Radiotherapy planning from DICOM to DICOM.

The names in `__all__` are the public API. Every submodule but `tpsbridge.v1` is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tpsbridge.version import __version__
from tpsengine.errors import InputError, TooLargeError

if TYPE_CHECKING:
    from tpsbridge.cohort.run import Outcome, batch
    from tpsbridge.dicom.case import Case, read_case
    from tpsbridge.dicom.inventory import inspect
    from tpsbridge.planning.comparison import compare
    from tpsbridge.planning.evaluation import evaluate
    from tpsbridge.planning.pipeline import pareto, plan
    from tpsbridge.planning.recomputing import recompute
    from tpsbridge.planning.result import Result
    from tpsbridge.protocol.schema import Protocol
    from tpsbridge.service.client import Client, Job
    from tpsbridge.service.connection import ServiceError

__all__ = [
    "Case",
    "Client",
    "InputError",
    "Job",
    "Outcome",
    "Protocol",
    "Result",
    "ServiceError",
    "TooLargeError",
    "__version__",
    "batch",
    "compare",
    "evaluate",
    "inspect",
    "pareto",
    "plan",
    "read_case",
    "recompute",
]

# Loaded on first use, so that a client needs no Numba and `--help` is quick.
_HOMES = {
    "dicom.case": ("Case", "read_case"),
    "planning.pipeline": ("pareto", "plan"),
    "planning.recomputing": ("recompute",),
    "planning.result": ("Result",),
    "protocol.schema": ("Protocol",),
    "service.client": ("Client", "Job"),
    "service.connection": ("ServiceError",),
    "cohort.run": ("Outcome", "batch"),
    "planning.evaluation": ("evaluate",),
    "planning.comparison": ("compare",),
    "dicom.inventory": ("inspect",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"tpsbridge.{module}"), name)
        raise AttributeError(f"module 'tpsbridge' has no attribute {name!r}")
