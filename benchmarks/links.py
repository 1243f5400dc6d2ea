"""Hosts on one machine: network namespaces, joined by links that `tc tbf` slows down."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import delay

UNSHAPED = "unshaped"
INTERFACE = "eth0"
SUBNET = "10.77.0.0/24"
_UNITS = {"kbit": 1e3, "mbit": 1e6, "gbit": 1e9}

# With Linux's defaults, TCP's own window would leave such a link idle, whatever is sent.
_TCP_ON_A_LONG_LINK = {
    "tcp_slow_start_after_idle": "0",
    "tcp_rmem": "4096 33554432 67108864",
    "tcp_wmem": "4096 33554432 67108864",
}

# mpirun calls this where it would call ssh. Each host gets a name of its own, or Open MPI would
# take them for one and use shared memory.
_AGENT = """#!/bin/sh
host=$1
shift
exec ip netns exec "$host" unshare --uts sh -c "hostname $host; $*"
"""


@dataclass(frozen=True)
class Host:
    namespace: str
    address: str

    def command(self, *arguments: str) -> list[str]:
        """The command line that runs `arguments` on this host."""
        return ["ip", "netns", "exec", self.namespace, *arguments]

    def received_bytes(self) -> int:
        """What has crossed the link to this host so far."""
        shown = _run("ip", "-n", self.namespace, "-json", "-stats", "link", "show", INTERFACE)
        return int(json.loads(shown)[0]["stats64"]["rx"]["bytes"])


def bits_per_second(rate: str) -> float:
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([kmg]bit)", rate.lower())
    if not match or float(match[1]) == 0:
        raise ValueError(f"a rate looks like 100mbit or 1gbit, not {rate!r}")
    return float(match[1]) * _UNITS[match[2]]


def title_of(link: str) -> str:
    """A rate such as 200mbit, or a kind of link, as a reader would write it."""
    if not link.endswith("bit"):
        return f"{link} link"
    return f"{link[:-4]} {link[-4].upper()}bit/s"


@contextlib.contextmanager
def shaped_hosts(count: int, rate: str, round_trip: float = 0) -> Iterator[list[Host]]:
    """Hosts that each send and receive at `rate`: two on one cable, or more on a switch.

    A cable may have a `round_trip` of so many seconds.
    """
    if round_trip and count != 2:
        raise ValueError(f"only the cable between 2 hosts can have a delay, and there are {count}")
    # An idle link lets this much through at once, which flatters small payloads. So it is only a
    # millisecond's worth, and the kernel's largest packets are cut to fit it twice.
    burst = None if rate == UNSHAPED else max(int(bits_per_second(rate) / 8000), 2**13)
    if os.geteuid() != 0 or shutil.which("tc") is None:
        sys.exit("Shaped links need root, and the ip and tc commands of iproute2.")
    prefix = f"atomo-{os.getpid()}"
    hosts = [Host(f"{prefix}-{index}", f"10.77.0.{index + 1}") for index in range(count)]

    def add_namespace(name: str) -> None:
        _run("ip", "netns", "add", name)
        cleanup.callback(_run, "ip", "netns", "delete", name)
        _run("ip", "-n", name, "link", "set", "lo", "up")

    def add_cable(*ends: tuple[str, str]) -> None:
        (here, near), (there, far) = ends
        peer = ["peer", far, "netns", there]
        _run("ip", "link", "add", near, "netns", here, "type", "veth", *peer)
        for namespace, device in ends:
            _run("ip", "-n", namespace, "link", "set", device, "up")
            shaper = ["tbf", "rate", rate, "burst", str(burst), "latency", "100ms"]
            if burst:
                largest = ["gso_max_size", str(min(burst // 2, 2**16))]
                _run("ip", "-n", namespace, "link", "set", device, *largest)
                _run("tc", "-n", namespace, "qdisc", "add", "dev", device, "root", *shaper)

    def add_long_cable() -> None:
        names = (f"atomo{os.getpid()}a", f"atomo{os.getpid()}b")
        cleanup.enter_context(delay.delaying_cable(names, round_trip / 2))
        for end, host in zip(names, hosts, strict=True):
            _run("ip", "link", "set", end, "netns", host.namespace, "name", INTERFACE)
            sizes = ["mtu", str(delay.PACKET_BYTES), "txqueuelen", "5000"]
            _run("ip", "-n", host.namespace, "link", "set", INTERFACE, *sizes, "up")
            for name, value in _TCP_ON_A_LONG_LINK.items():
                _run(*host.command("sh", "-c", f"echo {value} > /proc/sys/net/ipv4/{name}"))
            if burst:
                shaper = ["tbf", "rate", rate, "burst", str(max(burst, 2**17)), "latency", "400ms"]
                _run("tc", "-n", host.namespace, "qdisc", "add", "dev", INTERFACE, "root", *shaper)

    with contextlib.ExitStack() as cleanup:
        for host in hosts:
            add_namespace(host.namespace)
        if round_trip:
            add_long_cable()
        elif count == 2:
            add_cable(*((host.namespace, INTERFACE) for host in hosts))
        else:
            switch = f"{prefix}-switch"
            add_namespace(switch)
            _run("ip", "-n", switch, "link", "add", "switch", "up", "type", "bridge")
            for index, host in enumerate(hosts):
                add_cable((host.namespace, INTERFACE), (switch, f"port{index}"))
                _run("ip", "-n", switch, "link", "set", f"port{index}", "master", "switch")
        for host in hosts:
            _run("ip", "-n", host.namespace, "addr", "add", f"{host.address}/24", "dev", INTERFACE)
        yield hosts


def mpirun(hosts: list[Host], folder: Path) -> list[str]:
    """Open MPI's command line for a rank on each host. It needs `folder` while it runs."""
    agent = folder / "agent"
    agent.write_text(_AGENT)
    agent.chmod(0o700)
    settings = {
        "plm_rsh_agent": str(agent),
        "plm_rsh_no_tree_spawn": "1",
        "if_base_do_not_resolve": "1",
        "btl": "self,tcp",
        "btl_tcp_if_include": SUBNET,
        "oob_tcp_if_include": INTERFACE,
    }
    names = ",".join(host.namespace for host in hosts)
    return hosts[0].command(*_mpirun_on_one_machine(settings), "--host", names)


def local_mpirun(ranks: int) -> list[str]:
    """The same for ranks that share memory, which needs no root."""
    settings = {
        "btl": "self,vader",
        "btl_vader_single_copy_mechanism": "none",  # Containers often forbid the others.
        "oob_tcp_if_include": "lo",
    }
    return [*_mpirun_on_one_machine(settings), "--oversubscribe", "-n", str(ranks)]


def _mpirun_on_one_machine(settings: dict[str, str]) -> list[str]:
    command = ["mpirun", "--allow-run-as-root", "--bind-to", "none"]
    for name, value in (settings | {"pml": "ob1", "mpi_yield_when_idle": "1"}).items():
        command += ["--mca", name, value]
    return command


def _run(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
