"""The sample patient: a head of ellipsoids, with a tumour between a sinus and the brainstem.

`python -m tpsbridge.sample.patient sample_dicom` writes it again.
"""

import sys
from importlib.resources import files
from pathlib import Path

from tpsbridge.sample.ellipsoids import Ellipsoid, write_phantom
from tpsengine.geometry.grid import Grid

PROTOCOL = "protocol.yaml"
_GRID = Grid((-87.0, -111.0, -90.0), (2.0, 2.0, 2.5), (73, 112, 88))
_HEAD = Ellipsoid((0, 0, 0), (78, 100, 86))
_BRAIN = Ellipsoid((0, 8, 6), (64, 78, 66))
_BRAINSTEM = Ellipsoid((0, 30, -18), (11, 11, 36))
_TUMOUR = Ellipsoid((10, -6, -4), (21, 22, 19))
_EYES = [Ellipsoid((side * 30, -75, -18), (11, 11, 11)) for side in (1, -1)]
_TISSUES_HU = (
    (_HEAD, 20),
    (Ellipsoid((0, 8, 6), (71, 85, 73)), 1000),  # skull
    (_BRAIN, 35),
    (Ellipsoid((0, -52, -30), (20, 25, 18)), 700),  # the sinus's wall
    (Ellipsoid((0, -52, -30), (16, 21, 14)), -1000),
    (Ellipsoid((48, 8, -26), (18, 9, 9)), 1300),  # petrous bones
    (Ellipsoid((-48, 8, -26), (18, 9, 9)), 1300),
    (_TUMOUR, 55),
    *((eye, 10) for eye in _EYES),
)
_ROIS = (
    ("BODY", "EXTERNAL", _HEAD, (0, 160, 0)),
    ("PTV", "PTV", _TUMOUR, (230, 0, 0)),
    ("Brain", "ORGAN", _BRAIN, (230, 150, 0)),
    ("Brainstem", "ORGAN", _BRAINSTEM, (0, 80, 230)),
    ("Eye_L", "ORGAN", _EYES[0], (160, 0, 200)),
    ("Eye_R", "ORGAN", _EYES[1], (0, 180, 180)),
)


def write_sample(folder: Path) -> None:
    """Write the case into `folder`/patient, and its protocol beside it."""
    write_phantom(folder / "patient", "SAMPLE", _GRID, _TISSUES_HU, _ROIS)
    (folder / PROTOCOL).write_bytes((files("tpsbridge.sample") / PROTOCOL).read_bytes())


if __name__ == "__main__":
    write_sample(Path(sys.argv[1]))
