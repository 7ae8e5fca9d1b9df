import subprocess
import sys

import pytest

from sas_glm._design import limits


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/slurm/job/step\n", "slurm/job/memory.max"),
        ("4:memory:/slurm/job\n3:cpu:/other\n", "memory/slurm/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(tmp_path, monkeypatch, membership, file):
    (tmp_path / "slurm/job/step").mkdir(parents=True)
    (tmp_path / "slurm/job/step/memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "membership").write_text(membership)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    assert limits.memory_limit() == 800_000
    assert limits.keeping_budget() == 200_000


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
def test_ulimit_counts():
    code = """
import resource, psutil
from sas_glm._design.limits import memory_limit
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
print(memory_limit())
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(0.8e8, rel=0.05)
