"""matRad's base data. That of protons and carbon becomes the keys of our own machine format."""

from io import BytesIO
from typing import Any

import numpy as np

from tpsbridge.equipment.matlab import check_size
from tpsbridge.equipment.matrad_photons import matrad_linac
from tpsbridge.text.sources import Source
from tpsengine.errors import InputError, TooLargeError
from tpsengine.machines.ions.model import Optics
from tpsengine.machines.linacs.model import Linac

PARTICLES_PER_MU = 1e6  # matRad's unit of weight
_GY_MM2_PER_MEV_CM2_PER_G = 1.602177e-8
_PARTICLES = {"protons": "proton", "carbon": "carbon"}
_FIT_SPAN_MM = 500.0
_DEPTH_COLUMNS = ("depths", "offset", "Z", "sigma", "sigma1", "sigma2", "weight")
_MOST_DEPTHS = 400_000  # of all energies together


def is_base_data(data: bytes) -> bool:
    return data.startswith(b"MATLAB")


def base_data(source: Source, name: str) -> tuple[dict[str, Any], list[str]] | Linac:
    """For ions, the keys and what was assumed."""
    from scipy.io import loadmat

    try:
        check_size(source)
        stream: Any = BytesIO(source.data)
        machine = loadmat(stream, simplify_cells=True, variable_names=["machine"])["machine"]
        meta = machine["meta"]
        mode = str(meta["radiationMode"])
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{source.name} is a MATLAB 7.3 file. Save it with -v7.") from None
    except Exception as error:
        raise InputError(
            f"{source.name} is damaged, or holds no matRad machine ({type(error).__name__})."
        ) from None
    if mode not in (*_PARTICLES, "photons"):
        raise InputError(
            f"{source.name} is a machine for {mode}. Protons, carbon and photons are supported."
        )
    try:
        if mode == "photons":
            return matrad_linac(machine, name, source.name)
        rows = machine["data"] if isinstance(machine["data"], list) else [machine["data"]]
        if (
            sum(max(np.size(row.get(key, 0)) for key in _DEPTH_COLUMNS) for row in rows)
            > _MOST_DEPTHS
        ):
            raise TooLargeError(f"{source.name} has more than {_MOST_DEPTHS:,} depths in all.")
        distance, nozzle = float(meta["SAD"]), float(meta["BAMStoIsoDist"])
        keys = {
            "particle": _PARTICLES[mode],
            "source_distances_mm": (distance, distance),
            "nozzle_mm": nozzle,
            "air_path_mm": max(nozzle - float(meta.get("fitAirOffset", 0)), 0),
            "energies": [_energy(row, distance) for row in rows],
        }
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise InputError(
            f"{source.name} lacks a field of matRad's base data, or has it in another form: "
            f"{error}."
        ) from None
    notes = ["matRad base data has no monitor units, so 1 MU stands for 10^6 particles."]
    if mode == "carbon":
        keys["ripple_filter"] = {"id": "RIPPLE"}
        notes.append('The depth doses were taken to include a ripple filter, named "RIPPLE".')
    if any(
        isinstance(row["initFocus"], list) or np.ndim(row["initFocus"]["sigma"]) > 1 for row in rows
    ):
        notes.append("The base data has several spot sizes for each energy. The first was used.")
    return keys, notes


def _energy(row: dict[str, Any], source_distance_mm: float) -> dict[str, Any]:
    if any(np.ndim(row.get(key, 0)) > 1 for key in _DEPTH_COLUMNS):
        raise ValueError("a depth dose has several columns")
    table = {
        "depth_mm": np.asarray(row["depths"], float) + float(row.get("offset", 0)),
        "dose_gy_mm2": np.maximum(row["Z"], 0) * _GY_MM2_PER_MEV_CM2_PER_G,
    }
    if "sigma1" in row:
        core, wide = np.asarray(row["sigma1"], float), np.asarray(row["sigma2"], float)
        table["sigma_mm"], table["halo_weight"] = np.abs(core), np.clip(row["weight"], 0, 1)
        table["halo_sigma_mm"] = np.sqrt(np.maximum(wide**2 - core**2, 0))
    else:
        # A single Gaussian was fitted to the whole profile, halo included.
        table["sigma_mm"] = np.abs(row["sigma"])
        table["halo_weight"] = table["halo_sigma_mm"] = np.zeros(len(row["sigma"]))
    return {
        "nominal_mev": round(float(row["energy"]), 3),
        "particles_per_mu": PARTICLES_PER_MU,
        "spot": [{"x": _optics(row["initFocus"], source_distance_mm)}],
        "depth_dose": {key: column.tolist() for key, column in table.items()},
    }


def _optics(focus: Any, source_distance_mm: float) -> dict[str, float]:
    """The phase space that fits the listed widths round the isocentre."""
    focus = focus[0] if isinstance(focus, list) else focus
    listed_z = np.atleast_2d(focus["dist"])[0].astype(float) - source_distance_mm
    z = np.array([-_FIT_SPAN_MM / 2, 0, _FIT_SPAN_MM / 2])
    before, at, after = np.interp(z, listed_z, np.atleast_2d(focus["sigma"])[0]) ** 2
    slope, bend = (after - before) / _FIT_SPAN_MM, (after + before - 2 * at) * 2 / _FIT_SPAN_MM**2
    return vars(Optics.from_variance(at, slope, bend))
