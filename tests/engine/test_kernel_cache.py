"""On a copy of the cache's code, in a small engine of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import tpsengine

KERNEL = """
from tpsengine.constants import SCALE
from tpsengine.parallel import kernel

@kernel
def scaled(x):
    return SCALE * x
"""
CALL = "from tpsengine.user import scaled; print(scaled(1.0), len(scaled.stats.cache_hits))"


@pytest.fixture
def engine(tmp_path):
    (folder := tmp_path / "tpsengine").mkdir()
    for name in ("__init__.py", "parallel.py", "kernel_cache.py"):
        shutil.copy(Path(tpsengine.__file__).with_name(name), folder)
    (folder / "constants.py").write_text("SCALE = 2.0\n")
    (folder / "user.py").write_text(KERNEL)
    return folder


def run(engine, **variables):
    """The kernel's result, and whether it came from the disk."""
    chosen = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTHONPATH")
    environment = {k: v for k, v in os.environ.items() if k not in chosen} | variables
    command = [sys.executable, "-B", "-c", CALL]
    value, hits = subprocess.check_output(command, cwd=engine.parent, env=environment).split()
    return float(value), bool(int(hits))


def test_a_constant_of_another_file_compiles_afresh_and_so_does_a_damaged_kernel(engine):
    assert [run(engine), run(engine)] == [(2, False), (2, True)]
    (engine / "constants.py").write_text("SCALE = 3.0\n")
    assert run(engine) == (3, False)
    (kept,) = engine.glob("__pycache__/kernels/*/*")
    kept.write_bytes(kept.read_bytes()[:-100])
    assert run(engine) == (3, False)


def test_an_install_that_cannot_be_written_uses_the_home_folder_or_nothing(engine, tmp_path):
    (blocked := engine / "__pycache__").touch()  # which also stops root
    assert run(engine, HOME=str(blocked), LOCALAPPDATA=str(blocked)) == (2, False)
    home = {"HOME": str(tmp_path), "LOCALAPPDATA": str(tmp_path)}
    assert [run(engine, **home), run(engine, **home)] == [(2, False), (2, True)]
