"""The pictures of the README and the tutorial, from the tutorial's own protocol."""

import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import yaml
from harness import SCRATCH
from PIL import Image
from playwright.sync_api import sync_playwright

import tpsbridge
from tpsbridge.sample.neck import write_neck

DOCS = Path(__file__).resolve().parents[1] / "docs"


def shrink(path: Path) -> None:
    Image.open(path).convert("RGB").quantize(256).save(path, optimize=True)


def main() -> None:
    write_neck(SCRATCH / "export")
    case, text = tpsbridge.read_case(SCRATCH / "export"), (DOCS / "tutorial.md").read_text("utf-8")
    keys = yaml.safe_load(re.search(r"```yaml\n(.*?)```", text, re.DOTALL)[1])
    photons = tpsbridge.plan(case, tpsbridge.Protocol(**keys))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 760})
        page.goto((photons.write(SCRATCH / "photons") / "report.html").as_uri())
        page.wait_for_timeout(1000)
        page.locator("#viewer").screenshot(path=DOCS / "tutorial.png")
    protons = tpsbridge.plan(
        case, tpsbridge.Protocol(**keys | {"particle": "proton", "beams": [60, 180, 300]})
    )
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    for axis, plane in zip(axes, ("axial", "coronal"), strict=False):
        protons.plot_slice(case, plane=plane, ax=axis)
    protons.plot_dvh([name for name in case.roi_names if name != "BODY"], ax=axes[2])
    figure.savefig(DOCS / "plan.png", dpi=80)
    for name in ("tutorial.png", "plan.png"):
        shrink(DOCS / name)


if __name__ == "__main__":
    main()
