"""DVH figures against the analytical ones of Nelms et al., and volumes against Eclipse's."""

import csv
import re

from harness import case

import tpsbridge
from tpsbridge.case.shapes import roi_shapes


def main() -> None:
    folder, worst = case("nelms"), dict[str, tuple[float, str]]()
    with (folder / "analytical.csv").open() as table:
        for row in csv.DictReader(table):
            found = tpsbridge.evaluate(folder / row["structure_file"], folder / row["dose_file"])
            for key in list(row)[3:]:
                error = 100 * (
                    found["rois"][row["roi"]][key.replace(".", "_")] / float(row[key]) - 1
                )
                if abs(error) >= abs(worst.get(key, (0, ""))[0]):
                    worst[key] = error, f"{row['roi']} in {row['dose_file']}"
    for key, (error, where) in worst.items():
        print(f"{key}: {error:+.2f} % at worst, for {where}")

    prostate = tpsbridge.read_case(case("prostate"))
    shapes = {roi.name: one for roi, one in roi_shapes(prostate.rois, prostate.slices_mm).items()}
    export = (case("prostate") / "eclipse-dvh.txt").read_text("latin-1")
    for name, cc in re.findall(r"Structure: (.*?)\n.*?Volume \[cm.\]: ([\d.]+)", export, re.S):
        print(
            f"{name}: {100 * (shapes[name].volume_cc / float(cc) - 1):+.1f} % from Eclipse's "
            f"{cc} cc"
        )


if __name__ == "__main__":
    main()
