"""Plots, laid out here and drawn as SVG by `charts.html.j2`."""

import colorsys
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tpsengine.arrays import FloatArray

INK = "#1f5fa8"
Span = tuple[float, float]
ON_BLACK, ON_WHITE = (0.55, 0.85), (0.0, 0.4)  # spans of lightness


@dataclass(frozen=True, eq=False)
class Series:
    x: FloatArray
    y: FloatArray
    form: str = "line"  # or "dots", "bars", or "band" for a filled outline
    colour: str = INK
    title: str = ""
    dashes: str = ""
    radii: FloatArray | None = None  # of dots, in pixels
    group: int | None = None  # by which a page hides it


@dataclass(frozen=True)
class Mark:
    series: Series
    path: str


@dataclass(frozen=True)
class Chart:
    """Places are pixels within the inner area."""

    title: str
    x_label: str
    y_label: str
    width: int
    height: int
    x_ticks: list[tuple[str, float]]
    y_ticks: list[tuple[str, float]]
    marks: list[Mark]


def chart(
    title: str,
    labels: tuple[str, str],
    series: Sequence[Series],
    size: tuple[int, int] = (330, 200),
    *,
    x_span: Span | None = None,
    y_span: Span | None = None,
    log_y: bool = False,
) -> Chart:
    """A span that is not given holds the data. With `log_y` the values must be above 0."""
    width, height = size
    ys = [np.log10(one.y) if log_y else one.y for one in series]
    floor = [np.zeros(1)] * any(one.form == "bars" for one in series)
    x_low, x_high = x_span or _holding([one.x for one in series])
    y_low, y_high = y_span or _holding([*ys, *floor])
    y_low = 0 if floor else y_low

    def across(x: FloatArray) -> FloatArray:
        return np.round((x - x_low) / (x_high - x_low) * width, 1)

    def down(y: FloatArray) -> FloatArray:
        return np.round((y_high - y) / (y_high - y_low) * height, 1)

    x_ticks = _ticks(x_low, x_high, width // 70)
    y_values = y_ticks = _ticks(y_low, y_high, height // 45)
    if log_y:
        y_values = _log_ticks(y_low, y_high, height // 30)
        y_ticks = np.log10(y_values)
    return Chart(
        title,
        *labels,
        width,
        height,
        [(f"{x:g}", float(at)) for x, at in zip(x_ticks, across(x_ticks), strict=True)],
        [(f"{y:g}", float(at)) for y, at in zip(y_values, down(y_ticks), strict=True)],
        [
            Mark(one, _path(one, across(one.x), down(y), height))
            for one, y in zip(series, ys, strict=True)
        ],
    )


def _holding(values: Sequence[FloatArray]) -> Span:
    low, high = min(float(v.min()) for v in values), max(float(v.max()) for v in values)
    border = 0.05 * ((high - low) or abs(high) or 1)
    return low - border * (low != 0), high + border


def _ticks(low: float, high: float, wanted: int) -> FloatArray:
    rough = (high - low) / (wanted + 1)
    magnitude = 10 ** np.floor(np.log10(rough))
    step = next(factor * magnitude for factor in (1, 2, 5, 10) if factor * magnitude >= 0.8 * rough)
    return np.asarray(step * np.arange(np.ceil(low / step), np.floor(high / step + 1e-9) + 1) + 0.0)


def _log_ticks(low: float, high: float, most: int) -> FloatArray:
    if high - low < 1:
        return _ticks(10**low, 10**high, most // 2)
    decades = 10.0 ** np.arange(np.floor(low), high)
    values = np.outer(decades, (1, 2, 5) if high - low < most / 3 else (1,)).ravel()
    values = values[(values >= 10**low) & (values <= 10**high)]
    return np.asarray(values[:: len(values) // (most + 1) + 1])


def _path(series: Series, x: FloatArray, y: FloatArray, height: int) -> str:
    if series.form == "bars":
        return "".join(f"M{a:g} {height}V{b:g}" for a, b in zip(x, y, strict=True))
    if series.form == "dots":
        radii = np.full(len(x), 3.0) if series.radii is None else np.round(series.radii, 1)
        return "".join(
            f"M{a - r:.1f} {b:g}a{r:g} {r:g} 0 1 0 0-.01z"
            for a, b, r in zip(x, y, radii, strict=True)
        )
    return " ".join(f"{a:g},{b:g}" for a, b in zip(x, y, strict=True))


def css_colour(colour: tuple[int, int, int] | None, index: int, lightness: Span) -> str:
    """A colour's own hue, or else one for its index, within a span of lightness."""
    hue, own, saturation = index * 0.618 % 1, 0.5, 0.7
    if colour:
        hue, own, saturation = colorsys.rgb_to_hls(*(part / 255 for part in colour))
    parts = colorsys.hls_to_rgb(hue, float(np.clip(own, *lightness)), saturation)
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)
