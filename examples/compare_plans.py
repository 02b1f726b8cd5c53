"""Protons against photons: python examples/compare_plans.py [FIGURE.png]

It needs Matplotlib: pip install "tpsbridge[plot]"
"""

import sys
from pathlib import Path

from matplotlib import pyplot

import tpsbridge

SAMPLE = Path(__file__).resolve().parent.parent / "sample_dicom"
ROIS = ["PTV", "Brainstem", "Brain"]

case = tpsbridge.read_case(SAMPLE)
protocol = tpsbridge.Protocol.read(SAMPLE / "minimal.yaml").replace(grid_mm=4)
five_beams = [{"gantry": angle} for angle in range(0, 360, 72)]
protons = tpsbridge.plan(case, protocol)
photons = tpsbridge.plan(case, protocol.replace(particle="photon", beams=five_beams))

rois = tpsbridge.compare(protons, photons, structures=case)["rois"]
for name in ROIS:
    print(f"{name}: photons change Dmean by {rois[name]['difference']['mean_gy']:+.1f} Gy")

figure, (dvhs, left, right) = pyplot.subplots(1, 3, figsize=(15, 4.5), layout="constrained")
protons.plot_dvh(ROIS, ax=dvhs, label="protons")
photons.plot_dvh(ROIS, ax=dvhs, label="photons", linestyle="--")
protons.plot_slice(case, ROIS, ax=left)
photons.plot_slice(case, ROIS, ax=right)
figure.savefig(file := sys.argv[1] if sys.argv[1:] else "comparison.png")
print("Wrote", file)
