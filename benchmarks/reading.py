"""Reading the lung case and rasterising all its ROIs, beside `plastimatch convert`."""

import shutil
import statistics
import sys

from harness import SCRATCH, case, run

OURS = """
import sys
import tpsbridge
from tpsbridge.case.shapes import roi_shapes
from tpsengine.geometry.contours import rasterise

case = tpsbridge.read_case(sys.argv[1])
for shape in roi_shapes(case.rois, case.slices_mm).values():
    rasterise(shape, case.ct.grid)
"""


def main() -> None:
    # plastimatch does not look into subfolders.
    (folder := SCRATCH / "flat").mkdir()
    for part in ("ImageSet_0.DICOM", "structures"):
        shutil.copytree(case("lung") / part, folder, dirs_exist_ok=True)
    peer = "plastimatch", "convert", "--input", folder
    commands = {
        "tpsbridge": (sys.executable, "-c", OURS, folder),
        "plastimatch, one label image": (*peer, "--output-ss-img", SCRATCH / "labels.mha"),
        "plastimatch, a mask for each ROI": (*peer, "--output-prefix", SCRATCH / "masks"),
    }
    rounds = [[run(*command).seconds for command in commands.values()] for _ in range(8)]
    for name, seconds in zip(commands, zip(*rounds[1:], strict=True), strict=True):
        print(
            f"{name}: median {statistics.median(seconds):.2f} s, from {min(seconds):.2f} to "
            f"{max(seconds):.2f}"
        )


if __name__ == "__main__":
    main()
