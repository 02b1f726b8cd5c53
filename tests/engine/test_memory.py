import subprocess
import sys

import pytest

from tpsengine import memory

MB = 10**6
V2 = "cgroup2 cgroup2 rw", "0::", ("memory.max", "memory.current", "inactive_file")
V1 = (
    "cgroup cgroup rw,memory",
    "4:memory:",
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_ulimit_bounds_the_memory(kind):
    script = f"""
import resource
from tpsengine.memory import available_bytes
resource.setrlimit(resource.{kind}, (500_000_000, resource.getrlimit(resource.{kind})[1]))
bytes(available_bytes() - 5_000_000)
print(available_bytes())"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    assert 200 * MB < int(printed) < 500 * MB


@pytest.mark.parametrize(("mount", "entry", "names"), [V1, V2], ids=["v1", "v2"])
@pytest.mark.parametrize("root", ["/", "/slurm"])
@pytest.mark.parametrize("limited", ["job/step", "job", "."])
def test_the_own_cgroup_and_those_above_bound_the_memory(
    tmp_path, monkeypatch, mount, entry, names, root, limited
):
    top = tmp_path / "c groups"
    point = top.as_posix().replace(" ", r"\040")
    (tmp_path / "cgroup").write_text(f"1:cpu:/other\n{entry}/slurm/job/step\n")
    (tmp_path / "mountinfo").write_text(f"36 32 0:33 {root} {point} rw shared:9 - {mount}\n")
    for level in ("job/step", "job", ".", "other"):
        (folder := top / ("slurm" if root == "/" else ".") / level).mkdir(
            parents=True, exist_ok=True
        )
        limit = {limited: 90 * MB, "other": MB}.get(level, "max" if entry == "0::" else 2**63)
        (folder / names[0]).write_text(f"{limit}\n")
        (folder / names[1]).write_text(f"{50 * MB}\n")
        (folder / "memory.stat").write_text(f"anon 5\n{names[2]} {20 * MB}\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    assert memory.available_bytes() == (90 - 50 + 20) * MB
