"""Write VERSION.tar.xz: a data folder and a batch folder, as one release writes them.

Run it with a Python in which that release is installed. The archive also holds the patients, the
protocol, and `answers.json`: what the release's own server said of its folder.
"""

import hashlib
import json
import subprocess
import sys
import tarfile
import tempfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np

import tpsbridge
from tpsbridge.sample.files import Drawing, write_case
from tpsengine.geometry.grid import Grid, Volume

PROTOCOL = """\
particle: proton
prescription: {roi: Target, dose_gy: 20, fractions: 10}
beams: [{gantry: 0}]
grid_mm: 5
method: {iterations: 40}
goals: [Target Dmean >= 19 Gy]
"""


def write_patient(name, target):
    """A block of water, with a cube in it."""
    grid = Grid((-37.5, -77.5, -27.5), (5.0, 5.0, 5.0), (12, 32, 16))
    hu = np.full(grid.shape, -1000.0)
    hu[1:-1, 1:-1, 1:-1] = 0
    corners = [(-1, -1), (1, -1), (1, 1), (-1, 1)]

    def loops(x, y, z):
        heights = [height for height in grid.axis_mm(2) if abs(height) < z]
        return [np.array([(i * x, j * y, height) for i, j in corners]) for height in heights]

    drawings = [
        Drawing("Body", "EXTERNAL", loops(35, 75, 25)),
        Drawing(target, "PTV", loops(10, 10, 10)),
    ]
    write_case(Path("patients", name), name.upper(), Volume(grid, hu), drawings, "HFS")


def write_batch(protocol):
    """Two runs, so that there is an outdated result too. Patient b has no target."""
    tpsbridge.batch("patients", protocol.model_copy(update={"seed": 1}), "batch")
    tpsbridge.batch("patients", protocol, "batch")


def run_jobs(client, protocol):
    """One job of each ending, and one that is left unfinished."""
    sound, faulty = client.upload("patients/a"), client.upload("patients/b")
    jobs = {
        "succeeded": client.submit(sound, protocol).id,
        "failed": client.submit(faulty, protocol).id,
        "cancelled": client.submit(sound, protocol).id,
    }
    client.cancel(jobs["cancelled"])
    with suppress(tpsbridge.InputError):
        list(client.watch(jobs["failed"]))
    files = client.download(jobs["succeeded"]).files
    return {
        "cases": client.cases(),
        "states": {job.id: [job.state, job.error] for job in client.jobs()},
        "sha256": {name: hashlib.sha256(data).hexdigest() for name, data in files.items()},
        "jobs": jobs | {"unfinished": client.submit(sound, protocol).id},
    }


def write_data(protocol):
    command = [sys.executable, "-m", "tpsbridge", "serve", "--listen=127.0.0.1:0", "--data=data"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            with tpsbridge.Client(server.stdout.readline().split()[-1]) as client:
                answers = run_jobs(client, protocol)
        finally:
            server.kill()
    Path("answers.json").write_text(json.dumps(answers, indent=2), "utf-8")


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    archive_path = Path(__file__).resolve().with_name(f"{tpsbridge.__version__}.tar.xz")
    with tempfile.TemporaryDirectory() as work, chdir(work):
        write_patient("a", "Target")
        write_patient("b", "Other")
        Path("protocol.yaml").write_text(PROTOCOL, "utf-8")
        write_batch(tpsbridge.Protocol.read("protocol.yaml"))
        write_data(tpsbridge.Protocol.read("protocol.yaml"))
        with tarfile.open(archive_path, "w:xz") as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path, filter=anonymous)
