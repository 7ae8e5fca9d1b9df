"""Several hosts on one machine, as Linux network namespaces. This needs root and iproute2.

The hosts are joined by a bridge in a namespace of its own. They reach nothing else, and the
machine's own network is left as it is.
"""

import os
import shutil
import subprocess
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]
_LINK = "wire"


@dataclass(frozen=True)
class Host:
    name: str
    address: str

    def ip(self, command: str) -> None:
        _ip(f"-n {self.name} {command}")

    @contextmanager
    def running(self, command: list[str], **options: Any) -> Iterator[subprocess.Popen]:
        """Run a command on this host, and end it with the context."""
        command = ["ip", "netns", "exec", self.name, *command]
        with subprocess.Popen(command, cwd=ROOT, **options) as process:
            try:
                yield process
            finally:
                process.kill()


def can_make_hosts() -> bool:
    if not (shutil.which("ip") and hasattr(os, "geteuid") and os.geteuid() == 0):
        return False
    try:
        with network(1):
            return True
    except subprocess.CalledProcessError:
        return False


@contextmanager
def network(count: int) -> Iterator[list[Host]]:
    """Hosts that can reach each other. Deleting a namespace deletes its links too."""
    prefix = f"sas-glm-{uuid.uuid4().hex[:8]}"
    switch = Host(f"{prefix}-switch", "")
    hosts = [Host(f"{prefix}-{i}", f"10.0.0.{i + 1}") for i in range(count)]
    with ExitStack() as stack:
        for host in (switch, *hosts):
            _ip(f"netns add {host.name}")
            stack.callback(_ip, f"netns delete {host.name}")
        switch.ip("link add name hub up type bridge")
        for i, host in enumerate(hosts):
            switch.ip(f"link add name port{i} type veth peer name {_LINK} netns {host.name}")
            switch.ip(f"link set port{i} master hub up")
            host.ip(f"address add {host.address}/24 dev {_LINK}")
            host.ip(f"link set {_LINK} up")
            host.ip("link set lo up")
        yield hosts


def bytes_sent(pid: int) -> int:
    """All that the host of this process has sent to the others, with the packets' headers."""
    for line in Path(f"/proc/{pid}/net/dev").read_text().splitlines():
        name, _, counts = line.partition(":")
        if name.strip() == _LINK:
            return int(counts.split()[8])
    raise LookupError(f"Process {pid} is on none of the hosts.")


def _ip(command: str) -> None:
    subprocess.run(["ip", *command.split()], check=True, capture_output=True)
