"""Volumes that are no dose, in a format that no TPS imports as one."""

import gzip

import numpy as np

from tpsengine.geometry.grid import Volume


def nrrd_file(volume: Volume, content: str) -> bytes:
    """In DICOM patient coordinates, which NRRD calls left-posterior-superior."""
    grid = volume.grid
    header = [
        "NRRD0004",
        f"content: {content}",
        "type: float",
        "dimension: 3",
        "space: left-posterior-superior",
        "sizes: {} {} {}".format(*grid.shape[::-1]),
        "space directions: ({!r},0,0) (0,{!r},0) (0,0,{!r})".format(*map(float, grid.spacing_mm)),
        "space origin: ({!r},{!r},{!r})".format(*map(float, grid.origin_mm)),
        "kinds: domain domain domain",
        "endian: little",
        "encoding: gzip",
    ]
    data = gzip.compress(volume.values.astype(np.dtype("<f4")).tobytes(), 1, mtime=0)
    return "\n".join([*header, "", ""]).encode() + data
