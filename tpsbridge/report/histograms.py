"""The plot of dose-volume histograms."""

from collections.abc import Mapping, Sequence

import numpy as np

from tpsbridge.report.charts import ON_WHITE, Chart, Series, chart, css_colour
from tpsbridge.report.scene import Drawing, Shown
from tpsengine.evaluation.dvh import Dvh

_DASHES = ("", "7 3", "2 3", "9 3 2 3")
PLAN_DASHES = (*_DASHES, "14 5", "9 3 2 3 2 3")


def dvh_chart(
    structures: Sequence[Shown],
    greatest_gy: float,
    unit: str,
    title: str = "Cumulative",
    size: tuple[int, int] = (760, 320),
) -> Chart:
    """The curves come first, in the order of the structures, and then any bands."""
    greatest_gy = max([greatest_gy, *(dvh.max_gy for one in structures for dvh in one.scenarios)])
    doses = np.linspace(0, max(greatest_gy, 1e-3) * 1.03, size[0] // 2)
    curves: list[Series] = []
    bands: list[Series] = []
    for index, one in enumerate(structures):
        colour = css_colour(one.colour, index, ON_WHITE)
        dashes = _DASHES[sum(curve.colour == colour for curve in curves) % len(_DASHES)]
        percents = np.interp(doses, one.dvh.doses_gy, one.dvh.percents)
        curves.append(Series(doses, percents, "line", colour, one.name, dashes, group=index))
        if every := [np.interp(doses, dvh.doses_gy, dvh.percents) for dvh in one.scenarios]:
            edge = np.append(np.min(every, axis=0), np.max(every, axis=0)[::-1])
            bands.append(
                Series(np.append(doses, doses[::-1]), edge, "band", colour, one.name, group=index)
            )
    labels = f"Dose, {unit}", "Volume, %"
    return chart(title, labels, curves + bands, size, x_span=(0, doses[-1]), y_span=(0, 102))


def plans_chart(
    plans: Sequence[tuple[str, Mapping[str, Dvh]]], drawings: Sequence[Drawing], unit: str
) -> Chart | None:
    """Each plan has a dash, and each ROI a colour. None if there is no curve."""
    own: list[str] = []
    for index, one in enumerate(drawings):
        colour = css_colour(one.colour, index, ON_WHITE)
        own.append(css_colour(None, index, ON_WHITE) if colour in own else colour)
    found = [
        (index, f"{one.name}, {name}", PLAN_DASHES[number], dvhs[one.name])
        for index, one in enumerate(drawings)
        for number, (name, dvhs) in enumerate(plans)
        if one.name in dvhs
    ]
    if not found:
        return None
    doses = np.linspace(0, max(1e-3, *(dvh.max_gy for *_, dvh in found)) * 1.03, 380)
    curves = [
        Series(
            doses,
            np.interp(doses, dvh.doses_gy, dvh.percents),
            colour=own[index],
            title=title,
            dashes=dashes,
            group=index,
        )
        for index, title, dashes, dvh in found
    ]
    labels = f"Dose, {unit}", "Volume, %"
    return chart("Cumulative", labels, curves, (760, 380), x_span=(0, doses[-1]), y_span=(0, 102))
