"""What became of the overrides that act on a patient."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tpsbridge.case.overrides import Choice
from tpsbridge.text.sentences import listed
from tpsengine.geometry.contours import Shape, rasterise
from tpsengine.geometry.grid import Grid
from tpsengine.notes import Caution

_QUANTITIES = {"stopping_power": "a stopping power", "electron_density": "an electron density"}


def override_figures(acting: Mapping[str, Choice], key: str) -> tuple[dict[str, Any], ...]:
    """For the summary. `acting` is by the ROIs' names, with the strongest first."""
    powers = {name: one.override.stopping_power for name, one in acting.items()}
    return tuple(
        {"roi": name, key: None if power is None else round(power, 4), "from": acting[name].source}
        for name, power in powers.items()
    )


def about_overrides(
    acting: Mapping[str, Choice], key: str, outline: Shape, grid: Grid
) -> Iterator[str]:
    stronger, covered = list[Shape](), list[str]()
    for name, one in acting.items():
        shape, power = one.override.shape, one.override.stopping_power
        box = grid.crop(*shape.bounds_mm)[0]
        confined = power is not None and not one.override.anywhere and shape.encloses_volume
        own = rasterise(shape, box) if confined or stronger else np.zeros(0)
        if stronger:
            others = sum(rasterise(other, box) for other in stronger)
            covered += [f'"{name}"'] if np.minimum(own, others).sum() > 0.95 * own.sum() else []
        stronger.append(shape)
        outside = 0.0
        if confined:
            inside_cc = np.minimum(own, rasterise(outline, box)).sum() * box.voxel_cc
            outside = 1 - inside_cc / shape.volume_cc
        yield _about_one(name, one, key, outside)
    yield from listed(
        covered,
        Caution("The override of {} has little or no effect, since others outrank and cover it."),
    )


def _about_one(name: str, choice: Choice, key: str, outside: float) -> str:
    if (power := choice.override.stopping_power) is None:
        return f'"{name}" has the CT\'s values, from {choice.source}.'
    note = f'"{name}" was overridden with {_QUANTITIES[key]} of {power:.4g}, from {choice.source}.'
    if outside > 0.1:
        return Caution(
            f"{note} {outside:.0%} of it lies outside the external contour or the CT, and was "
            'left as air. Name it under "overrides" to count all of it.'
        )
    return note
