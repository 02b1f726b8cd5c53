"""What the benchmarks share: the reference data, the peers, and timing whole processes."""

import compileall
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tpsbridge

REFERENCE = Path(os.environ.get("REFERENCE", Path(__file__).resolve().parents[2] / "shared"))
PEERS = Path(os.environ.get("PEERS", Path.home() / ".cache" / "tpsbridge-peers"))
IBA = REFERENCE / "machines" / "iba-dedicated-nozzle.txt"
CALIBRATION = REFERENCE / "machines" / "mcsquare-hu-rsp.csv"
TPSBRIDGE = (sys.executable, "-m", "tpsbridge")

_scratch = tempfile.TemporaryDirectory(prefix="tpsbridge-benchmark-")
SCRATCH = Path(_scratch.name)


def _as_installed(*folders: Path) -> None:
    """Every program that is timed has its bytecode, as after `pip install`."""
    for folder in folders:
        compileall.compile_dir(folder, quiet=2)


_as_installed(*(Path(__file__).resolve().parents[1] / name for name in ("tpsbridge", "engine")))


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_gb: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.peak_gb:.2f} GB"


def run(*command: object, **environment: str) -> Run:
    """Time a process from start to exit. A failed goal (status 3) is a result, not an error."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, command)), stdout=output, stderr=errors, env=os.environ | environment
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode not in (0, 3):
            sys.exit(f"{command} failed:\n{errors.read()}")
        return Run(seconds, usage.ru_maxrss * 1024 / 1e9, output.read())


def case(name: str) -> Path:
    """It may be one patient of a set, as in `openkbp/pt_242`."""
    if not (SCRATCH / name).exists():
        archive = REFERENCE / "cases" / f"{name.partition('/')[0]}.tar.xz"
        if not archive.exists():
            sys.exit(f"{archive} is missing. docs/benchmarks.md says what REFERENCE must hold.")
        with tarfile.open(archive) as opened:
            opened.extractall(SCRATCH, filter="data")
    return SCRATCH / name


def protocol(name: str) -> Path:
    return REFERENCE / "protocols" / f"{name}.yaml"


def changed(name: str | Path, **keys: Any) -> Path:
    """A protocol with other keys. A section gains the keys given for it, and None removes it."""
    file = name if isinstance(name, Path) else protocol(name)
    found = tpsbridge.Protocol.read(file).model_dump(mode="json", exclude_unset=True)
    for key, value in keys.items():
        found[key] = found.get(key, {}) | value if isinstance(value, dict) else value
    path = Path(tempfile.mkdtemp(dir=SCRATCH), file.name)
    path.write_text(json.dumps(found))
    return path


def plan(case_name: str, protocol_file: Path, *address: str) -> tuple[Run, Path]:
    """`plan`, or `submit` if a server's address is given. Also returns the output folder."""
    out = Path(tempfile.mkdtemp(dir=SCRATCH))
    verb = ("submit", "--server", *address) if address else ("plan",)
    return run(*TPSBRIDGE, *verb, case(case_name), "--protocol", protocol_file, "--out", out), out


def median_plan(case_name: str, protocol_file: Path, runs: int = 3) -> tuple[Run, Path]:
    found = [plan(case_name, protocol_file) for _ in range(runs)]
    return sorted(found, key=lambda one: one[0].seconds)[runs // 2]


def as_released(commit: str, *arguments: object) -> Run:
    """The command of an earlier commit. Its first plan compiles its kernels."""
    if not (tree := SCRATCH / commit).exists():
        run("git", "-C", Path(__file__).parents[1], "archive", "-o", f"{tree}.tar", commit)
        with tarfile.open(f"{tree}.tar") as opened:
            opened.extractall(tree, filter="data")
        _as_installed(tree)
    path = f"{tree}{os.pathsep}{tree / 'engine'}"
    return run(sys.executable, "-P", "-m", "tpsbridge", *arguments, PYTHONPATH=path)


@contextmanager
def background(*command: object, **environment: str) -> Iterator["subprocess.Popen[str]"]:
    """A process that is stopped at the end of the block."""
    with subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=(SCRATCH / "errors.log").open("a"),
        text=True,
        env=os.environ | environment,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def server_process(
    *options: object, listen: str = "127.0.0.1:0"
) -> Iterator[tuple["subprocess.Popen[str]", str]]:
    """A server, and its address."""
    with background(*TPSBRIDGE, "serve", "--listen", listen, *options) as process:
        assert process.stdout
        if not (line := process.stdout.readline()):
            sys.exit((SCRATCH / "errors.log").read_text())
        yield process, line.split()[-1]


def until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"It did not happen in time:\n{(SCRATCH / 'errors.log').read_text()}")
        time.sleep(0.05)


def spots(dataset: Any) -> list[object]:
    return [
        (point.NominalBeamEnergy, point.ScanSpotPositionMap, point.ScanSpotMetersetWeights)
        for beam in dataset.IonBeamSequence
        for point in beam.IonControlPointSequence
    ]


def summary(out: Path) -> Any:
    return json.loads((out / "summary.json").read_text())


def tool(peer: str, script: str, *arguments: object) -> Run:
    """A script of the reference folder, in its peer's environment."""
    programs = PEERS / peer / "bin"
    if not programs.is_dir():
        sys.exit(f"{programs} is missing. Run {REFERENCE / 'tools' / 'install-peers'}.")
    if not (mark := PEERS / peer / ".compiled").exists():
        subprocess.run([programs / "python", "-m", "compileall", "-qq", PEERS / peer / "lib"])
        mark.touch()
    path = f"{programs}{os.pathsep}{os.environ['PATH']}"
    command = programs / "python", REFERENCE / "tools" / script, *arguments
    return run(*command, PATH=path, PYTHONDONTWRITEBYTECODE="1")


def mcsquare(
    folder: Path, plan_file: Path, protons: int, outline: str = "BODY"
) -> tuple[Path, float]:
    """Its dose on the IBA machine, and its protons a second by its own clock."""
    out = Path(tempfile.mkdtemp(dir=SCRATCH), "dose.npz")
    said = tool("opentps", "mcsquare_dose.py", folder, plan_file, IBA, out, protons, outline).output
    return out, protons / float(said.split()[-2])


def referee(*arguments: object) -> Any:
    return json.loads(tool("referee", "referee.py", *arguments).output)


def tg119_quality(dose: Path) -> str:
    found = referee("dvh", case("tg119"), dose, "OuterTarget", "Core", "BODY")
    target, core, body = found["OuterTarget"], found["Core"], found["BODY"]
    return (
        f"target D98 {target['D98']:.2f}, D95 {target['D95']:.2f}, D2 {target['D2']:.2f}, "
        f"core D10 {core['D10']:.2f}, body mean {body['mean']:.2f} Gy"
    )
