"""Tables from Hounsfield units to stopping power, or to electron density for photons."""

import re

import numpy as np

from tpsbridge.text.sources import Source
from tpsengine.errors import InputError
from tpsengine.patient.calibration import Calibration

# Air, lung, fat, water, muscle, cartilage, marrow-filled bone, cortical bone, and on to 3000 HU:
# the usual shape at 120 kV, and no scanner's measurement.
GENERIC_CALIBRATION = Calibration(
    hu=np.array([-1000.0, -700, -100, 0, 50, 100, 250, 1500, 3000]),
    stopping_power=np.array([0.001, 0.30, 0.95, 1.0, 1.045, 1.075, 1.13, 1.68, 2.35]),
)
GENERIC_DENSITIES = Calibration(
    hu=GENERIC_CALIBRATION.hu,
    stopping_power=np.array([0.001, 0.30, 0.93, 1.0, 1.045, 1.07, 1.14, 1.77, 2.53]),
    for_photons=True,
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,2})?", re.IGNORECASE)


def read_calibration(source: Source, for_photons: bool = False) -> Calibration:
    """Two columns: HU, then the quantity relative to water. Titles may stand above them."""
    what = "electron density" if for_photons else "stopping power"
    rows: list[tuple[float, float, int]] = []
    for line_number, line in enumerate(source.lines("a CT calibration"), 1):
        where, cells = f"{source.name}, line {line_number}", _cells(line.split("#")[0])
        numeric = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
        looks_like_data = len(cells) > 1 and all(re.match(r"[+-]?\.?\d", c) for c in cells[:2])
        if not (cells and (rows or looks_like_data)):
            if other := _other_quantity(" ".join(cells), for_photons):
                raise InputError(
                    f"{where}: the title speaks of {other}, and the table must give {what} "
                    "relative to water. Convert it, or correct the title."
                )
            continue
        if numeric != [True, True]:
            raise InputError(
                f'{where}: expected two numbers, HU and {what}, not "{line.strip()[:60]}".'
            )
        hu, power = map(float, cells)
        if not 0 <= power <= 25:
            raise InputError(
                f"{where}: {power:g} is no relative {what}. The columns are HU, then {what}."
            )
        rows.append((hu, power, line_number))
    if len(rows) < 2:
        raise InputError(f"{source.name} has fewer than two rows of HU and {what}.")
    hus, powers, line_numbers = np.array(rows if rows[0][0] < rows[-1][0] else rows[::-1]).T
    if (falls := np.diff(hus) < 0).any():
        raise InputError(
            f"{source.name}, line {line_numbers[1:][falls][0]:.0f}: the HU are out of order."
        )
    water = float(np.interp(0, hus, powers))
    if not 0.85 <= water <= 1.15 or hus[0] > -900 or hus[-1] < 500:
        raise InputError(
            f"{source.name} runs from {hus[0]:g} to {hus[-1]:g} HU and gives {water:.2f} at 0 HU. "
            "A table must span air to bone (-900 to 500 HU at least), with water near 1 at 0 HU."
        )
    # Up to cortical bone, all scanners are alike enough to show a slipped decimal point.
    usual = np.interp(hus, GENERIC_CALIBRATION.hu, GENERIC_CALIBRATION.stopping_power)
    if (odd := (hus <= 1600) & (np.abs(powers - usual) > 0.15 + 0.3 * usual)).any():
        raise InputError(
            f"{source.name}, line {line_numbers[odd][0]:.0f}: the {what} of "
            f"{powers[odd][0]:g} at {hus[odd][0]:g} HU is far from any tissue's. Check that row."
        )
    # Real tables dip a little where the material changes.
    if (dips := np.diff(powers) < -0.15 * np.maximum(powers[1:], 0.5)).any():
        raise InputError(
            f"{source.name}, line {line_numbers[:-1][dips][0]:.0f}: the {what} falls from "
            f"{powers[:-1][dips][0]:g} to {powers[1:][dips][0]:g} at the next HU. Check both rows."
        )
    return Calibration(hus, powers, for_photons)


def _other_quantity(title: str, for_photons: bool) -> str | None:
    density, stopping = (
        re.search(words, title, re.I) for words in ("densit|dichte", "stop|rsp|spr")
    )
    if not for_photons:
        return "density" if density and not stopping else None
    if re.search("ele[ck]tron", title, re.I):
        return None
    return (
        "stopping power"
        if stopping
        else "mass density"
        if re.search("mass|g/c", title, re.I)
        else None
    )


def _cells(line: str) -> list[str]:
    """A comma separates cells, unless something else does: then it is a decimal comma."""
    line = line.strip()
    if ";" in line or "\t" in line:
        cells = re.split(r"[;\t]", line)
        cells = [cell.rstrip(",") for cell in cells]
    elif '"' in line:
        cells = [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^,\s"]+)', line)]
    elif re.search(r"[^,\s]\s+[^,\s]", line):
        cells = line.split()
    else:
        cells = line.split(",")
    return [bare.replace(",", ".") for cell in cells if (bare := cell.strip(" \"'"))]
