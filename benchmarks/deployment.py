"""A fresh install, `tpsbridge compile`, and then jobs as a user who can write to none of it.

Run it as root: the server runs as `nobody`, with no home. Its log says when a job compiles.
If that user cannot run this Python, name another as the argument.
"""

import os
import pwd
import subprocess
import sys
import time
from pathlib import Path

from harness import SCRATCH, case, changed, protocol, run

import tpsbridge

ROOT = Path(__file__).resolve().parents[1]
SAMPLES = "minimal", "robust", "full-itp", "arc", "photons", "vmat", "own-equipment"
_SIMULATED = {"dose": {"engine": "monte-carlo", "protons": 200_000}}


def jobs() -> dict[str, tuple[Path, Path]]:
    """None of them is among the protocols that `compile` runs."""
    sample = ROOT / "sample_dicom"
    found = {name: (sample, sample / f"{name}.yaml") for name in SAMPLES}
    for solver in ("fista", "elo-spat", "local-search", "sparc", "mip"):
        keys = {"solver": solver, "iterations": 3}
        found[solver] = sample, changed(sample / "arc.yaml", method=keys, pursue_goals=False)
    for name, keys in {
        "Monte Carlo": _SIMULATED,
        "beamlet-free": {"method": {"name": "beamlet-free", "protons": 500_000}} | _SIMULATED,
        "sio": {"method": {"name": "full-itp", "algorithm": "sio", "sweeps": 20}},
        "single field": {"method": {"single_field": True}, "biology": {"model": "wedenberg"}},
    }.items():
        found[name] = sample, changed(sample / "minimal.yaml", **keys)
    for name in ("prostate-impt", "prostate-photons", "tg119-photons", "tg119-carbon-full-itp"):
        found[name] = case(name.partition("-")[0]), protocol(name)
    return found


def main(python: str = sys.executable) -> None:
    SCRATCH.chmod(0o755)
    install, data, user = SCRATCH / "install", SCRATCH / "data", pwd.getpwnam("nobody")
    run(python, "-m", "venv", install)
    run(install / "bin" / "pip", "install", ROOT, PYTHONPATH="")
    print(f"compile: {run(install / 'bin' / 'tpsbridge', 'compile', PYTHONPATH='')}")
    data.mkdir()
    os.chown(data, user.pw_uid, user.pw_gid)
    command = [install / "bin" / "tpsbridge", "serve", "--listen", "127.0.0.1:0", "--data", data]
    as_nobody = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": [], "env": {}}
    with (
        (log := SCRATCH / "server.log").open("w") as errors,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=errors, text=True, cwd="/", **as_nobody
        ) as server,
    ):
        try:
            with tpsbridge.Client(server.stdout.readline().split()[-1]) as client:
                for name, (folder, file) in jobs().items():
                    seen, start = len(log.read_text()), time.perf_counter()
                    client.plan(folder, tpsbridge.Protocol.read(file))
                    said = "COMPILED" if "compiles" in log.read_text()[seen:] else "no compiling"
                    print(f"{name}: {time.perf_counter() - start:.0f} s, {said}")
        finally:
            server.terminate()


if __name__ == "__main__":
    main(*sys.argv[1:])
