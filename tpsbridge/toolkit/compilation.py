"""Compiling every kernel, by making a rough plan of each kind for the sample patient."""

import tempfile
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from tpsbridge.case.assembly import read_case
from tpsbridge.case.model import Case
from tpsbridge.evaluation.comparison import compare
from tpsbridge.planning.pipeline import plan
from tpsbridge.planning.recalculation import recompute
from tpsbridge.protocol.schema import Protocol
from tpsbridge.result.model import Result
from tpsbridge.sample.patient import write_sample
from tpsbridge.text.documents import load_yaml
from tpsbridge.text.sources import Source
from tpsbridge.toolkit.first_protocol import init
from tpsengine.geometry.contours import shape_from_loops
from tpsengine.geometry.loops import first_crossing_mm, made_axial
from tpsengine.kernel_cache import writable_folder
from tpsengine.progress import Progress


def compile_kernels(progress: Progress) -> Path:
    """Gives the folder that keeps them."""
    if not (folder := writable_folder()):
        raise OSError(
            "No folder for the kernels can be written. Run this as the owner of the install, or "
            "name a folder with NUMBA_CACHE_DIR."
        )
    with tempfile.TemporaryDirectory() as scratch:
        write_sample(Path(scratch))
        patient, kinds = Path(scratch, "patient"), dict(rough_protocols())
        case = read_case(patient)
        for number, (name, protocol) in enumerate(kinds.items()):
            progress(f"Compiling for {name}", number / len(kinds))
            result = plan(read_case(patient) if protocol.previous else case, protocol)
            if number == 0:
                _use(case, result, Path(scratch, "comparison"))
                result.write(patient / "previous")
    return folder


def rough_protocols() -> Iterator[tuple[str, Protocol]]:
    data = (files("tpsbridge.toolkit") / "compilation.yaml").read_bytes()
    keys: dict[str, Any] = load_yaml(Source("compilation.yaml", data))[0]
    for name, own in keys["kinds"].items():
        yield name, Protocol(**keys["common"] | own)


def _use(case: Case, result: Result, out: Path) -> None:
    """What is done with a case besides planning it, and with contours that are less tidy."""
    init(case)
    square = np.array([[0.0, 0, 0], [9, 0, 0], [9, 9, 0], [0, 9, 0]])
    first_crossing_mm(shape_from_loops([square, square + np.array([4, 4, 0])], 1.0))
    made_axial([square], np.array([0.0, 0, 1]), 1.0)
    again = recompute(case, result, machine="generic", grid_mm=5)
    compare(result, again, structures=case, out=out)
