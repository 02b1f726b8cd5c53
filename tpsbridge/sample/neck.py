"""The tutorial's patient: a tonsil tumour, with the nodes on both sides of the neck.

`python -m tpsbridge.sample.neck FOLDER` writes it as a planning system would export it.
"""

import sys
from pathlib import Path

from tpsbridge.sample.ellipsoids import Ellipsoid, write_phantom
from tpsengine.geometry.grid import Grid

_GRID = Grid((-95.0, -109.0, -108.0), (2.0, 2.0, 3.0), (73, 106, 96))
_BODY = Ellipsoid((0, -4, 60), (80, 92, 330))
_CORD, _BRAINSTEM = Ellipsoid((0, 30, -25), (5, 5, 84)), Ellipsoid((0, 24, 80), (11, 11, 26))
_PAROTIDS = [Ellipsoid((side * 58, 4, 38), (12, 18, 24)) for side in (1, -1)]
_LARYNX = Ellipsoid((0, -44, -50), (15, 15, 20))
_NODES = Ellipsoid((30, -12, -8), (24, 30, 62)), Ellipsoid((-37, -6, -16), (15, 21, 50))
_TISSUES_HU = (
    (_BODY, 30),
    (Ellipsoid((0, -44, 26), (48, 44, 17)), 900),  # mandible
    (Ellipsoid((0, -35, 26), (44, 42, 40)), 35),
    (Ellipsoid((0, 25, 0), (19, 23, 400)), 550),  # spine
    (Ellipsoid((0, 30, 0), (8, 8, 400)), 25),
    (_BRAINSTEM, 35),
    (Ellipsoid((-4, -24, -15), (8, 9, 80)), -1000),  # airway
    *((one, -30) for one in _PAROTIDS),
)
_ROIS = (
    ("BODY", "EXTERNAL", _BODY, (0, 160, 0)),
    ("PTV_7000", "PTV", Ellipsoid((28, -17, 12), (18, 20, 25)), (230, 0, 0)),
    ("PTV_5600", "PTV", _NODES, (240, 130, 0)),
    ("SpinalCord", "ORGAN", _CORD, (0, 80, 230)),
    ("Brainstem", "ORGAN", _BRAINSTEM, (0, 170, 230)),
    ("Parotid_L", "ORGAN", _PAROTIDS[0], (160, 0, 200)),
    ("Parotid_R", "ORGAN", _PAROTIDS[1], (230, 100, 200)),
    ("Larynx", "ORGAN", _LARYNX, (0, 180, 160)),
)


def write_neck(folder: Path) -> None:
    write_phantom(folder, "TUTORIAL", _GRID, _TISSUES_HU, _ROIS)


if __name__ == "__main__":
    write_neck(Path(sys.argv[1]))
