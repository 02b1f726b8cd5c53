"""SimpleITK, which is an extra, and our volumes as its images."""

from importlib import import_module
from typing import Any

import numpy as np

from tpsengine.arrays import FloatArray
from tpsengine.errors import InputError
from tpsengine.geometry.grid import Grid


def simple_itk() -> Any:
    try:
        return import_module("SimpleITK")
    except ImportError:
        raise InputError(
            "Registering CTs and carrying contours need SimpleITK. Install it with: pip install "
            '".[registration]". Or give the repeat CT its own structures, and a DICOM Spatial '
            "Registration with --registration."
        ) from None


def as_image(grid: Grid, values: FloatArray) -> Any:
    """A fourth axis of `values` holds a vector's x, y and z."""
    image = simple_itk().GetImageFromArray(np.ascontiguousarray(values), values.ndim == 4)
    image.SetOrigin(grid.origin_mm)
    image.SetSpacing(grid.spacing_mm)
    return image


def as_transform(matrix: FloatArray) -> Any:
    return simple_itk().AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())
