"""Clinical goals, as planners write them."""

import re
from dataclasses import dataclass

from tpsbridge.text.numbers import with_point

_NUMBER = r"(?:\d{1,6}(?:[.,]\d+)?|\.\d+)"
_GY = r"c?Gy(?:E|\s?\(RBE\)|\s?RBE)?"
_CC = r"cc|cm3|cm³|ml"
_METRIC = rf"""(?: (?:D\s?)?(?P<statistic>max|min|mean)
      | D\s?(?P<volume>{_NUMBER})\s?(?P<volume_unit>%|{_CC}|)
      | V\s?(?P<dose>{_NUMBER})\s?(?P<dose_unit>{_GY}|%) )"""
_FLAGS = re.VERBOSE | re.IGNORECASE
_GOAL = re.compile(
    rf"""(?P<roi>.*?\S):?\s+{_METRIC}
    \s?(?P<sign><\s?=|>\s?=|=<|=>|[≤≦⩽≥≧⩾<>])\s?(?P<limit>{_NUMBER})\s?(?P<unit>{_GY}|%|{_CC})""",
    _FLAGS,
)


@dataclass(frozen=True)
class Goal:
    text: str
    roi: str
    metric: str  # "max", "min", "mean", "dose" (at a volume) or "volume" (at a dose)
    upper: bool  # whether the limit is a greatest value
    dose_gy: float
    volume: float = 0.0
    volume_unit: str = "%"  # or "cc"

    @property
    def limit(self) -> float:
        return self.volume if self.metric == "volume" else self.dose_gy

    @property
    def unit(self) -> str:
        return self.volume_unit if self.metric == "volume" else "Gy"


def parse_goal(text: str, prescribed_gy: float | None = None) -> Goal:
    """Raises ValueError. `<` is read as `<=`, and a dose in % is a share of `prescribed_gy`."""
    match = _GOAL.fullmatch(" ".join(text.split())) if len(text) <= 200 else None
    if match and match["dose"]:
        metric = "volume"
        dose, volume = (match["dose"], match["dose_unit"]), (match["limit"], match["unit"])
    elif match:
        metric, dose = (match["statistic"] or "dose").lower(), (match["limit"], match["unit"])
        volume = match["volume"] or "0", match["volume_unit"] or "%"
    if not match or re.fullmatch(_CC, dose[1], _FLAGS) or re.fullmatch(_GY, volume[1], _FLAGS):
        raise ValueError(
            f'"{text[:200]}" is not a goal. Write it like "PTV D95% >= 57 Gy", "Cord Dmax <= 45 '
            'Gy", "Rectum D2cc <= 70 Gy" or "Lung V20Gy <= 35 %".'
        )
    gy_per_unit = {"c": 0.01, "g": 1.0, "%": prescribed_gy and prescribed_gy / 100}[
        dose[1][0].lower()
    ]
    if not gy_per_unit:
        raise ValueError(f'"{text}" has a dose in %, but there is no prescription.')
    try:
        dose_number, volume_number = (float(with_point(*part)) for part in (dose, volume))
    except ValueError as error:
        raise ValueError(f'"{text}": {error}') from None
    goal = Goal(
        text=text,
        roi=match["roi"],
        metric=metric,
        upper=any(mark in match["sign"] for mark in "<≤≦⩽"),
        dose_gy=round(dose_number * gy_per_unit, 9),
        volume=volume_number,
        volume_unit="%" if volume[1] == "%" else "cc",
    )
    if goal.dose_gy > 1000:
        raise ValueError(f'"{text}" speaks of more than 1000 Gy. If that is in cGy, write so.')
    if goal.volume_unit == "%" and goal.volume > 100:
        raise ValueError(f'"{text}" speaks of more than 100 % of a volume.')
    return goal


def parse_metric(text: str, prescribed_gy: float | None = None) -> Goal:
    """A goal's figure alone, such as D2cc. V20Gy is in %, and V20Gy[cc] in cc."""
    figure, _, unit = text.strip().rstrip("]").partition("[")
    unit = unit or ("%" if figure[:1] in ("V", "v") else "Gy")
    if not re.fullmatch(_METRIC, figure.strip(), _FLAGS) or unit not in (
        ("%", "cc") if figure[0] in "Vv" else ("Gy",)
    ):
        raise ValueError(f'"{text[:60]}" is not a metric such as D95%, D2cc, V20Gy or V20Gy[cc].')
    try:
        return parse_goal(f"- {figure} <= 0 {unit}", prescribed_gy)
    except ValueError as error:
        raise ValueError(str(error).replace(f"- {figure} <= 0 {unit}", text)) from None
