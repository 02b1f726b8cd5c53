"""MCsquare's beam data libraries, as the keys of our own machine format."""

import re
from dataclasses import asdict
from typing import Any

from tpsbridge.text.documents import Place
from tpsbridge.text.sources import Source
from tpsengine.errors import InputError
from tpsengine.machines.ions.model import Optics

_DISTANCES = (
    "Nozzle exit to Isocenter distance",
    "SMX to Isocenter distance",
    "SMY to Isocenter distance",
)
_COLUMNS = ["nominalenergy", "meanenergy", "energyspread", "protonsmu"] + [
    name
    for n in "12"
    for name in (
        f"weight{n}",
        *(
            f"{part}{n}{axis}"
            for axis in "xy"
            for part in ("spotsize", "divergence", "correlation")
        ),
    )
]
# By MCsquare's material ID: stopping power for each g/cm³, and scattering for each mm of WET,
# both relative to water. They are PMMA, solid water and Lexan.
_MATERIALS = {64: (0.975, 0.91), 65: (0.98, 0.92), 66: (0.955, 0.91)}


def is_beam_data_library(text: str) -> bool:
    return bool(re.search(r"\s+".join(_DISTANCES[0].split()), text, re.IGNORECASE))


def library_keys(source: Source) -> tuple[dict[str, Any], dict[Place, int], list[str]]:
    """The keys, the line that each energy came from, and what was assumed."""
    numbered = enumerate(
        (" ".join(line.split("#")[0].split()) for line in source.lines("a beam data library")), 1
    )
    lines = [(number, line) for number, line in numbered if line]
    nozzle, smx, smy = (_after(source, lines, title) for title in _DISTANCES)
    start = next(
        (i for i, (_, line) in enumerate(lines) if line.lower().startswith(_COLUMNS[0])), None
    )
    if start is None or sorted(header := lines[start][1].lower().split()) != sorted(_COLUMNS):
        raise InputError(
            f"{source.name} lacks the 18 columns of a beam data library, from NominalEnergy "
            "to Correlation2y."
        )
    rows = lines[start + 1 :]
    stated = re.fullmatch(r"(\d{1,6}) energies", lines[start - 1][1], re.IGNORECASE)
    if stated and int(stated[1]) != len(rows):
        raise InputError(
            f"{source.name} announces {stated[1]} energies, but has {len(rows)}. Is it cut short?"
        )
    table = []
    for number, line in rows:
        values = [_number(source, number, word) for word in line.split()]
        if len(values) != len(header):
            raise InputError(
                f"{source.name}, line {number}: expected 18 numbers, not {len(values)}."
            )
        table.append(dict(zip(header, values, strict=True)))
    gaussians = "12" if any(row["weight2"] for row in table) else "1"
    energies = [
        _energy(source, number, row, gaussians, nozzle)
        for (number, _), row in zip(rows, table, strict=True)
    ]
    shifters, notes = _shifters(source, lines[:start])
    keys = {
        "particle": "proton",
        "continuous": True,
        "source_distances_mm": (smx, smy),
        "nozzle_mm": nozzle,
        "air_path_mm": nozzle,
        "range_shifters": shifters,
        "energies": energies,
    }
    return keys, {("energies", index): number for index, (number, _) in enumerate(rows)}, notes


def _number(source: Source, line_number: int, word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        raise InputError(
            f'{source.name}, line {line_number}: "{word[:40]}" is not a number.'
        ) from None


def _after(source: Source, lines: list[tuple[int, str]], title: str) -> float:
    for (_, line), (number, value) in zip(lines, lines[1:], strict=False):
        if line.lower() == title.lower():
            return _number(source, number, value)
    raise InputError(f'{source.name} has no "{title}".')


def _energy(
    source: Source, line_number: int, row: dict[str, float], gaussians: str, nozzle_mm: float
) -> dict[str, Any]:
    def optics(n: str, axis: str) -> dict[str, float]:
        size, divergence, correlation = (
            row[f"{part}{n}{axis}"] for part in ("spotsize", "divergence", "correlation")
        )
        if not (0 < size < 1e3 and 0 <= divergence < 1 and abs(correlation) < 1):
            raise InputError(
                f"{source.name}, line {line_number}: the size, divergence or correlation "
                f"{n}{axis} is impossible."
            )
        return asdict(Optics(size, divergence, correlation).drifted(nozzle_mm))

    spot = []
    for n in gaussians:
        # A Gaussian that only other energies use gets no weight to speak of.
        shaped = n if row[f"weight{n}"] else "1"
        spot.append(
            {
                "weight": row[f"weight{n}"] or 1e-9,
                "x": optics(shaped, "x"),
                "y": optics(shaped, "y"),
            }
        )
    return {
        "nominal_mev": row["nominalenergy"],
        "mean_mev": row["meanenergy"],
        "spread_percent": row["energyspread"],
        "particles_per_mu": row["protonsmu"],
        "spot": spot,
    }


def _shifters(
    source: Source, lines: list[tuple[int, str]]
) -> tuple[list[dict[str, Any]], list[str]]:
    blocks: list[dict[str, tuple[int, str]]] = []
    for number, line in lines:
        if match := re.fullmatch(r"RS_(\w+) ?= ?(.*)", line, re.IGNORECASE):
            if match[1].lower() == "id" or not blocks:
                blocks.append({})
            blocks[-1][match[1].lower()] = number, match[2]
    shifters, notes = [], []
    for block in blocks:
        if not {"id", "material", "density", "wet"} <= block.keys():
            raise InputError(
                f"{source.name}: a range shifter needs RS_ID, RS_material, RS_density and RS_WET."
            )
        name = block["id"][1]
        material, density, wet = (
            _number(source, *block[key]) for key in ("material", "density", "wet")
        )
        if material not in _MATERIALS:
            notes.append(
                f'Range shifter "{name}" is of MCsquare material {material:g}, and was taken '
                "to scatter as PMMA."
            )
        stopping, scattering = next(
            (v for k, v in _MATERIALS.items() if k == material), _MATERIALS[64]
        )
        shifters.append(
            {
                "id": name,
                "wet_mm": wet,
                "stopping_power": stopping * density,
                "scattering": scattering,
            }
        )
    return shifters, notes
