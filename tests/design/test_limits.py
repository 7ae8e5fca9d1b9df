import subprocess
import sys
from types import SimpleNamespace

import pytest

from sas_glm._design import limits


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/slurm/job/step\n", "slurm/job/memory.max"),
        ("0::/slurm/job/step\n", "slurm/job/step/memory.high"),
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
    assert limits.gathering_budget() == 200_000


@pytest.mark.parametrize(
    ("folder", "limit", "usage", "idle"),
    [
        ("job", "memory.max", "memory.current", "inactive_file"),
        ("job", "memory.high", "memory.current", "inactive_file"),
        ("memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ],
)
def test_half_of_what_a_job_has_left_is_kept(tmp_path, monkeypatch, folder, limit, usage, idle):
    (group := tmp_path / folder).mkdir(parents=True)
    (group / limit).write_text("1000000\n")
    (group / usage).write_text("900000\n")
    (group / "memory.stat").write_text(f"anon 600000\n{idle} 300000\n")
    (tmp_path / "membership").write_text("0::/job\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "membership")
    assert limits.keeping_budget() == 200_000
    assert limits.keeping_budget(reserved=100_000) == 150_000
    assert limits.keeping_budget(reserved=500_000) == 0


def test_memory_that_other_programs_use_is_not_free(monkeypatch):
    memory = SimpleNamespace(total=10**10, available=1000)
    monkeypatch.setattr(limits.psutil, "virtual_memory", lambda: memory)
    assert limits.keeping_budget() == 500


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
