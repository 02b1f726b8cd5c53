"""A machine's beams in figures and plots, to hold against its commissioning data."""

from typing import Any

import numpy as np

from tpsbridge.report.charts import Chart, Series, chart, css_colour
from tpsbridge.report.templates import render
from tpsengine.machines.ions.model import Machine
from tpsengine.machines.ions.pencil import Pencil, pencil_at
from tpsengine.machines.linacs.model import DEPTHS_MM, Linac
from tpsengine.notes import sorted_notes

_SIDES_MM = 40, 100, 200, 400


def _pencils(machine: Machine, most: int) -> list[Pencil]:
    chosen = np.unique(np.linspace(0, len(machine.energies) - 1, most).round().astype(int))
    return [pencil_at(machine, machine.energies[n].nominal_mev) for n in chosen]


def _linac_figures(linac: Linac) -> dict[str, Any]:
    curves = {side: linac.axis_gy_per_mu(side) for side in _SIDES_MM}
    return {
        "format_version": 1,
        "name": linac.name,
        "particle": linac.particle.name,
        "energy_mv": linac.energy_mv,
        "leaves": 2 * (len(linac.collimator.leaf_edges_mm) - 1),
        "fields": [
            {
                "side_mm": side,
                "peak_mm": float(DEPTHS_MM[dose.argmax()]),
                "gy_per_100_mu": round(100 * float(dose.max()), 3),
            }
            | {
                f"percent_at_{mm}_mm": round(
                    float(100 * np.interp(mm, DEPTHS_MM, dose) / dose.max()), 1
                )
                for mm in (50, 100, 200)
            }
            for side, dose in curves.items()
        ],
        **sorted_notes(linac.assumptions),
    }


def _linac_charts(linac: Linac) -> list[Chart]:
    sides, shown = np.arange(20.0, 401, 10), slice(0, 700, 2)
    curves = [
        Series(
            DEPTHS_MM[shown],
            100 * linac.axis_gy_per_mu(side)[shown],
            "line",
            css_colour(None, n, (0, 0.4)),
            f"{side} mm",
        )
        for n, side in enumerate(_SIDES_MM)
    ]
    output = Series(sides, np.array([100 * linac.axis_gy_per_mu(side).max() for side in sides]))
    return [
        chart("Square fields of 40 to 400 mm", ("Depth in water, mm", "Gy per 100 MU"), curves),
        chart("Output at the peak", ("Side, mm", "Gy per 100 MU"), [output]),
    ]


def machine_figures(machine: Machine | Linac) -> dict[str, Any]:
    """With up to twelve of its energies, or a linac's square fields."""
    if isinstance(machine, Linac):
        return _linac_figures(machine)
    return {
        "format_version": 1,
        "name": machine.name,
        "particle": machine.particle.name,
        "energy_count": len(machine.energies),
        "continuous": machine.continuous,
        "range_shifters": {one.id: one.wet_mm for one in machine.range_shifters},
        "min_mu": machine.min_mu,
        "energies": [
            {
                "nominal_mev": one.energy_mev,
                "range_mm": round(one.range_mm, 1),
                "peak_width_mm": round(one.peak_width_mm, 1),
                "sigma_x_mm": round(one.spot[0].x.sigma_mm, 2),
                "sigma_y_mm": round(one.spot[0].y.sigma_mm, 2),
                "particles_per_mu": float(f"{one.particles_per_mu:.4g}"),
            }
            for one in _pencils(machine, 12)
        ],
        **sorted_notes(machine.assumptions),
    }


def plot_machine(machine: Machine | Linac) -> bytes:
    """As an SVG file."""
    charts = _linac_charts(machine) if isinstance(machine, Linac) else _ion_charts(machine)
    return render("machine.svg.j2", title=f"{machine.name}, {machine.particle.name}", charts=charts)


def _ion_charts(machine: Machine) -> list[Chart]:
    pencils = _pencils(machine, 25)
    energies = np.array([one.energy_mev for one in pencils])
    energy = "Energy, MeV/u" if machine.particle.mass_number > 1 else "Energy, MeV"
    form = "line" if len(pencils) > 1 else "dots"

    def against_energy(values: list[float], index: int = 1) -> Series:
        return Series(energies, np.array(values), form, css_colour(None, index, (0, 0.4)))

    curves = [
        Series(
            p.depth_mm[::2],
            p.dose_gy_mm2[::2],
            "line",
            css_colour(None, n, (0, 0.4)),
            f"{p.energy_mev:g} MeV",
        )
        for n, p in enumerate(_pencils(machine, 7))
    ]
    widths = [
        against_energy([p.spot[0].x.sigma_mm for p in pencils]),
        against_energy([p.spot[0].y.sigma_mm for p in pencils], 0),
    ]
    output = against_energy([p.particles_per_mu / 1e6 for p in pencils])
    return [
        chart("Integrated depth doses", ("Depth in water, mm", "Gy mm² per MU"), curves),
        chart("Range at 80 %", (energy, "mm"), [against_energy([p.range_mm for p in pencils])]),
        chart("Spot in air at the isocentre: X blue, Y red", (energy, "σ, mm"), widths),
        chart("Monitor calibration", (energy, "Million particles per MU"), [output]),
    ]
