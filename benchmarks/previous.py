"""Plans that build on a previous dose: `python previous.py [mimic] [self] [boost] [start]`."""

import json
import shutil
import sys
import tempfile
from pathlib import Path

from harness import SCRATCH, TPSBRIDGE, case, changed, plan, referee, run, summary, tool

import tpsbridge


def with_result(name: str, *files: Path) -> Path:
    """A case with these files in place of any plan that it has."""
    folder = Path(tempfile.mkdtemp(dir=SCRATCH), name)
    shutil.copytree(case(name), folder, ignore=shutil.ignore_patterns("RP*"))
    for file in files:
        shutil.copy(file, folder)
    return folder


def mimic() -> None:
    """OpenKBP's reference doses, with no goals. The same with no previous dose is the control."""
    patients = case("openkbp")
    for use in ("mimic", "compare"):
        out = Path(tempfile.mkdtemp(dir=SCRATCH))
        file = changed("openkbp-protons", goals=None, previous={"dose": use})
        batch = run(*TPSBRIDGE, "batch", patients, "--protocol", file, "--out", out)
        scores = json.loads(tool("referee", "score_openkbp.py", patients, out).output)
        folders = sorted(out.glob("pt_*"))
        faults = [fault for one in folders for fault in referee("plan", one)["faults"]]
        print(f"{use}: {batch.seconds / len(folders):.0f} s a patient, faults {faults}")
        for side, figures in scores.items():
            print(f"  {side}: {figures}")
        for one in folders if use == "mimic" else ():
            print(f"  {one.name} is worse in: {summary(one)['previous']['worse_gy']}")


def self_() -> None:
    """A photon plan of ours from its dose alone, where there is nothing to gain by the particle."""
    first = plan("prostate", changed("prostate-photons"))[1]
    folder = with_result("prostate", first / "RD.dcm")
    timed, out = plan(
        str(folder), changed("prostate-photons", goals=None, previous={"dose": "mimic"})
    )
    print(f"prostate photons, mimicked: {timed}, worse in {summary(out)['previous']['worse_gy']}")
    for one in (first, out):
        print(f"  {referee('dvh', folder, one / 'RD.dcm', 'PTV', 'Rectum', 'Bladder')}")


def boost() -> None:
    """Protons on top of photons, judged by `evaluate` from the two files."""
    first_keys = {"prescription": {"dose_gy": 50, "fractions": 25}, "goals": ["PTV D98% >= 95 %"]}
    first = plan("prostate", changed("prostate-photons", **first_keys))[1]
    folder = with_result("prostate", first / "RP.dcm", first / "RD.dcm")
    goals = [
        "PTV D95% >= 76 Gy",
        "PTV D2% <= 81 Gy",
        "Rectum D1cc <= 66 Gy",
        "Bladder V60Gy <= 5 %",
    ]
    keys = {"prescription": {"fractions": 14}, "objectives": None, "goals": goals}
    for use, dose_gy in (("add", 78), ("compare", 28)):
        own = keys | {"previous": {"dose": use}, "goals": goals if use == "add" else None}
        own["prescription"] = {"dose_gy": dose_gy, "fractions": 14}
        timed, out = plan(str(folder), changed("prostate-impt", **own))
        judge = tpsbridge.Protocol.read(changed("prostate-impt", **keys))
        found = tpsbridge.evaluate(folder, [first / "RD.dcm", out / "RD.dcm"], protocol=judge)
        print(f"{'boost with add' if use == 'add' else 'boost planned alone'}: {timed}")
        print(f"  evaluate: {[(one['value'], one['met']) for one in found['goals']]}")
        print(f"  summary: {[one['value'] for one in summary(out)['goals']]}")


def start() -> None:
    """The cost after a few iterations, from the old spots and from none."""
    first = plan("prostate", changed("prostate-impt"))[1]
    folder = with_result("prostate", first / "RP.dcm")
    for iterations in (10, 40, 500):
        for spots in (False, True):
            keys = {"beams": None, "previous": {"beams": True, "spots": spots}}
            file = changed("prostate-impt", method={"iterations": iterations}, **keys)
            cost = summary(plan(str(folder), file)[1])["optimisation"]["cost"]
            print(f"{iterations} iterations, {'old spots' if spots else 'cold start'}: {cost:g}")


if __name__ == "__main__":
    parts = {"mimic": mimic, "self": self_, "boost": boost, "start": start}
    for word in sys.argv[1:] or parts:
        parts[word]()
