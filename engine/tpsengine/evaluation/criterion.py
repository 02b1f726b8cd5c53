"""A figure of a region's dose, and its limit. It needs no kernel, so a client can check goals."""

from dataclasses import dataclass

from tpsengine.biology.fractionation import Equivalence
from tpsengine.biology.ntcp import Complication

CONFORMITIES = ("paddick", "rtog")
INDICES = ("homogeneity", *CONFORMITIES)


@dataclass(frozen=True, kw_only=True)
class Criterion:
    # "max", "min", "mean", "geud", "dose" at a volume, "volume" at a dose, "ntcp", or of INDICES
    metric: str
    upper: bool  # whether the limit is a maximum
    dose_gy: float = 0.0  # the limit, or the dose at which a volume or conformity is read
    volume: float = 0.0
    volume_unit: str = "%"  # or "cc"
    cold: bool = False  # whether `volume` is the coldest of the region, and not the hottest
    exponent: float = 1.0  # a, of a gEUD
    index: float = 0.0  # the limit of one of INDICES, or of an NTCP in %
    equivalence: Equivalence | None = None  # of the figure. `dose_gy` is a plain dose all the same.
    complication: Complication | None = None
    # Of a "max": a limit for the whole DVH, at even steps from the hottest volume to the coldest.
    curve_gy: tuple[float, ...] = ()

    @property
    def limit(self) -> float:
        if self.metric in (*INDICES, "ntcp"):
            return self.index
        if self.metric == "volume":
            return self.volume
        return round(self.equivalence.of(self.dose_gy), 6) if self.equivalence else self.dose_gy

    @property
    def unit(self) -> str:
        if self.metric in INDICES:
            return ""
        return {"volume": self.volume_unit, "ntcp": "%"}.get(self.metric, "Gy")

    @property
    def wants_dose(self) -> bool:
        """Whether it takes more dose in the region to meet it."""
        if self.metric in INDICES:
            return False
        return self.upper if self.cold and self.metric == "volume" else not self.upper

    def hottest_percent(self, region_cc: float) -> float:
        """`volume` as the hottest share of a region. It lies outside 0 to 100 if that is small."""
        percent = 100 * self.volume / region_cc if self.volume_unit == "cc" else self.volume
        return 100 - percent if self.cold else percent

    def is_met_by(self, value: float) -> bool:
        return value <= self.limit if self.upper else value >= self.limit
