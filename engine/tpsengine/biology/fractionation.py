"""EQD2 and BED, by the linear-quadratic model, for equal fractions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:  # a client checks goals, and has no NumPy
    from tpsengine.arrays import FloatArray

_Dose = TypeVar("_Dose", float, "FloatArray")


@dataclass(frozen=True)
class Equivalence:
    kind: str  # "eqd2" or "bed"
    alpha_beta_gy: float
    fractions: int

    def of(self, dose_gy: _Dose) -> _Dose:
        """From the dose of all fractions."""
        return dose_gy * (1 + dose_gy / (self.fractions * self.alpha_beta_gy)) / self._divisor

    def plain_gy(self, equivalent_gy: float) -> float:
        """The inverse of `of`."""
        bed_gy = equivalent_gy * self._divisor
        return float(
            2 * bed_gy / (1 + (1 + 4 * bed_gy / (self.fractions * self.alpha_beta_gy)) ** 0.5)
        )

    @property
    def _divisor(self) -> float:
        return 1 + 2 / self.alpha_beta_gy if self.kind == "eqd2" else 1.0
