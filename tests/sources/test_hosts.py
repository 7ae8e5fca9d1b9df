"""A fit across hosts that share nothing but a network and the files."""

import subprocess

import pytest

from benchmarks.populations import CODES, Population, code_table
from benchmarks.timing.hosts import across_hosts
from benchmarks.timing.large_tables import Files, estimates, largest_move
from benchmarks.timing.namespaces import can_make_hosts


def test_only_sums_cross_the_network_and_a_worker_may_be_lost(tmp_path):
    if not can_make_hosts():
        pytest.skip("needs root and `ip netns`")
    rows = 20_000
    files = Files.write(Population(code_table(rows, 12), CODES), tmp_path, rows)
    before = namespaces()
    report = across_hosts(files, [2], timeout=300)
    assert namespaces() <= before
    assert report.workers_left == 1
    expected = estimates(files.fit(files.repeated(2)))
    assert largest_move(report.whole, expected) < 1e-3
    assert largest_move(report.after_loss, expected) < 1e-3
    # Dask may now and then copy a partition's blocks to an idle worker, hence the median.
    sent = sorted(count for _, count in report.traffic[2])
    one_partition = rows * 17 * 8
    assert 0 < sent[len(sent) // 2] < one_partition / 10


def namespaces():
    listed = subprocess.run(["ip", "netns"], capture_output=True, text=True, check=True).stdout
    return {name for name in listed.split() if name.startswith("sas-glm-")}
