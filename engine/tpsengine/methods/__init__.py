"""The planning methods. A new one is a module here and an entry in `METHODS`.

A method is called as `solve(problem, progress, **options)`, with the options of the protocol's
`method`. It raises `InputError` before its long work starts, and returns a deliverable plan.
"""

from collections.abc import Callable
from typing import Any

from tpsengine.methods import beamlet_free, impt
from tpsengine.methods.arc import method as arc
from tpsengine.methods.full_itp import method as full_itp
from tpsengine.methods.imrt import method as imrt
from tpsengine.methods.problem import Solution

METHODS: dict[str, Callable[..., Solution[Any]]] = {
    "impt": impt.solve,
    "full-itp": full_itp.solve,
    "arc": arc.solve,
    "beamlet-free": beamlet_free.solve,
    "imrt": imrt.solve,
}
