"""What pip is asked for on each platform, and the README's way to do without glmstar."""

import shlex
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
DECLARED = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
REQUIRED = {each.name: each for each in map(Requirement, DECLARED)}


@pytest.mark.parametrize(
    ("system", "machine", "has_wheels"),
    [
        ("linux", "x86_64", True),
        ("darwin", "arm64", True),
        ("win32", "AMD64", True),
        ("linux", "aarch64", False),
        ("darwin", "x86_64", False),
        ("win32", "ARM64", False),
    ],
)
def test_glmstar_is_asked_for_only_where_it_has_a_wheel(system, machine, has_wheels):
    def asked(version, implementation="cpython"):
        platform = {"sys_platform": system, "platform_machine": machine}
        python = {"python_version": version, "implementation_name": implementation}
        return REQUIRED["glmstar"].marker.evaluate(platform | python)

    assert asked("3.11") == asked("3.14") == has_wheels
    assert not asked("3.15")
    assert not asked("3.11", "pypy")


def test_the_command_without_glmstar_installs_everything_else():
    lines = (ROOT / "README.md").read_text("utf-8").splitlines()
    words = shlex.split(next(line for line in lines if "--only-binary" in line))
    listed = {each.name: each for each in map(Requirement, words[words.index(":all:") + 1 :])}
    assert listed.keys() == REQUIRED.keys() - {"glmstar"}
    for name, each in listed.items():
        caps = {bound for bound in REQUIRED[name].specifier if bound.operator == "<"}
        assert set(each.specifier) == caps
