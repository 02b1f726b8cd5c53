import compileall
import gc
import os
import shutil
import tarfile

# The test processes already fill the cores. This must come before Numba is loaded.
os.environ.setdefault("NUMBA_NUM_THREADS", "1")

import pytest
from hypothesis import settings

import tpsbridge
from tests.support import ROOT, SHARED, UNPURSUED, write_phantom

gc.set_threshold(20_000)  # Numba and pydicom make objects by the million
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_sessionstart():
    """An editable install may have no bytecode, and the tests start many processes."""
    for package in ("tpsbridge", "engine"):
        compileall.compile_dir(ROOT / package, quiet=2)


@pytest.fixture(scope="session")
def phantom(tmp_path_factory):
    """A case folder. Do not change it: use `folder`."""
    return write_phantom(tmp_path_factory.mktemp("phantom"))


@pytest.fixture
def folder(phantom, tmp_path):
    return shutil.copytree(phantom, tmp_path / "case")


@pytest.fixture(scope="session")
def case(phantom):
    return tpsbridge.read_case(phantom)


@pytest.fixture(scope="session")
def protocol():
    beams = [{"gantry": 0}, {"gantry": 80, "couch": 20}]
    return tpsbridge.Protocol(**UNPURSUED | {"beams": beams, "goals": ["Target D95% >= 19 Gy"]})


@pytest.fixture(scope="session")
def result(case, protocol):
    return tpsbridge.plan(case, protocol)


@pytest.fixture(scope="session")
def public_case(tmp_path_factory):
    """Unpacks a case of ../shared by its name."""
    root = tmp_path_factory.mktemp("public")

    def unpack(name):
        if not (root / name).exists():
            with tarfile.open(SHARED / "cases" / f"{name}.tar.xz") as archive:
                archive.extractall(root, filter="data")
        return root / name

    return unpack
