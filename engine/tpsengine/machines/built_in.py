"""The machines that need no file."""

from collections.abc import Callable

from tpsengine.machines.ions.generic import fine_carbon, generic_carbon, generic_protons
from tpsengine.machines.ions.model import (
    Machine,
)
from tpsengine.machines.linacs.generic import generic_linac
from tpsengine.machines.linacs.model import Linac
from tpsengine.machines.particles import CARBON, PHOTON, PROTON, Particle

BUILT_IN: dict[Particle, dict[str, Callable[[], Machine | Linac]]] = {
    PROTON: {"generic": generic_protons},
    CARBON: {"generic": generic_carbon, "generic-fine": fine_carbon},
    PHOTON: {"generic": generic_linac},
}
