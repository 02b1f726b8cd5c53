"""DVHs and slices, drawn with Matplotlib."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from tpsbridge.case.model import Case
from tpsbridge.result.curves import Curve
from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.grid import Grid, Volume, vector
from tpsengine.geometry.interpolation import resampled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis that is cut, and those that run across and down the picture.
_PLANES = {"axial": (2, 0, 1), "coronal": (1, 0, 2), "sagittal": (0, 1, 2)}
_WINDOW_HU = -400, 600
_WASH_FROM = 0.05  # of the maximum dose


def plot_curves(
    curves: Mapping[str, Curve], unit: str, ax: "Axes | None", label: str, linestyle: str
) -> "Axes":
    """An ROI that the axes show already keeps its colour."""
    ax = ax or _new_axes()
    colours = {line.get_gid(): line.get_color() for line in ax.get_lines()}
    for name, curve in curves.items():
        ax.plot(
            curve.dose_gy,
            curve.volume_percent,
            color=colours.get(name),
            gid=name,
            label=_literal(f"{name}, {label}" if label else name),
            linestyle=linestyle,
        )
    ax.set(xlabel=f"Dose, {unit}", ylabel="Volume, %", ylim=(0, 102))
    ax.set_xlim(0, 1.03 * ax.dataLim.x1)
    ax.legend(fontsize="small")
    return ax


def plot_plane(
    case: Case,
    dose: Volume,
    unit: str,
    names: Sequence[str],
    cut: tuple[str, float | None],
    ax: "Axes | None",
) -> "Axes":
    plane, at_mm = cut
    if plane not in _PLANES:
        raise InputError(f'The plane "{plane}" is not one of {", ".join(_PLANES)}.')
    axis, across, down = _PLANES[plane]
    grid = _sheet(case.ct.grid, axis, _middle_mm(dose)[axis] if at_mm is None else at_mm)
    masks = {name: case.mask(name, like=grid).squeeze(2 - axis) for name in names}
    ax, (low, high) = ax or _new_axes(), grid.bounds_mm
    extent = low[across], high[across], low[down], high[down]
    top_gy = float(np.nanmax(dose.values))
    hu, gy = (resampled(one, grid, np.nan).squeeze(2 - axis) for one in (case.ct, dose))
    ax.imshow(hu, "gray", vmin=_WINDOW_HU[0], vmax=_WINDOW_HU[1], extent=extent, origin="lower")
    gy[gy < _WASH_FROM * top_gy] = np.nan
    wash = ax.imshow(gy, "turbo", vmin=0, vmax=top_gy, alpha=0.6, extent=extent, origin="lower")
    ax.figure.colorbar(wash, ax=ax, label=f"Dose, {unit}")
    shown = {name: mask for name, mask in masks.items() if mask.min() < 0.5 < mask.max()}
    for number, (name, mask) in enumerate(shown.items()):
        ax.contour(grid.axis_mm(across), grid.axis_mm(down), mask, [0.5], colors=f"C{number}")
        ax.plot([], [], color=f"C{number}", label=_literal(name))
    if shown:
        ax.legend(fontsize="small")
    title = f"{plane.capitalize()}, {'xyz'[axis]} = {grid.origin_mm[axis]:.1f} mm"
    ax.set(title=title, xlabel=f"{'xyz'[across]}, mm", ylabel=f"{'xyz'[down]}, mm")
    ax.yaxis.set_inverted(plane == "axial")  # y rises towards the back
    return ax


def _middle_mm(dose: Volume) -> FloatArray:
    """Of the high doses."""
    high = np.flatnonzero(dose.values >= 0.8 * np.nanmax(dose.values))
    return np.asarray(np.median(dose.grid.centres_mm(high), axis=0))


def _sheet(ct: Grid, axis: int, at_mm: float) -> Grid:
    """The CT's nearest plane of voxels."""
    low, high = (corner[axis] for corner in ct.bounds_mm)
    if not low <= at_mm <= high:
        raise InputError(f"{at_mm:g} mm lies outside the CT, which spans {low:g} to {high:g} mm.")
    origin, counts = list(ct.origin_mm), list(ct.shape[::-1])
    origin[axis] = ct.axis_mm(axis)[np.abs(ct.axis_mm(axis) - at_mm).argmin()]
    counts[axis] = 1
    return Grid(vector(origin), ct.spacing_mm, (counts[2], counts[1], counts[0]))


def _literal(name: str) -> str:
    """Matplotlib reads $ as mathematics, and hides a label that starts with _."""
    return (f" {name}" if name.startswith("_") else name).replace("$", r"\$")


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib: pip install 'tpsbridge[plot]'") from None
    return pyplot.subplots(layout="constrained")[1]
