"""This host's interfaces, and which of them Gloo or NCCL takes."""

import ipaddress
import socket

import psutil
import torch
import torch.distributed as dist

INTERFACE_VARIABLES = {"gloo": "GLOO_SOCKET_IFNAME", "nccl": "NCCL_SOCKET_IFNAME"}


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def interfaces() -> dict[str, str]:
    """The interface that has each of this host's addresses."""
    return {
        own.address.partition("%")[0]: name
        for name, addresses in psutil.net_if_addrs().items()
        for own in addresses
        if own.family in (socket.AF_INET, socket.AF_INET6)
    }


def address_of(backend: str) -> str | None:
    """Where the backend would tell its peers to connect. None if it opens no port.

    Each has rules of its own for that. So it is made to listen, and this looks where it does.
    """
    before = _listening()
    listener: object
    if backend == "nccl":
        listener = torch.cuda.nccl.unique_id()
    else:
        listener = dist.ProcessGroupGloo(dist.HashStore(), 0, 1)
    opened = _listening() - before
    del listener
    return min(opened)[1] if opened else None


def _listening() -> set[tuple[int, str]]:
    """This process's listening sockets, as descriptors and addresses."""
    sockets = psutil.Process().net_connections("tcp")
    return {(own.fd, own.laddr.ip) for own in sockets if own.status == psutil.CONN_LISTEN}


def received_bytes(interface: str) -> int:
    """What the interface has counted so far, for all processes."""
    counters = psutil.net_io_counters(pernic=True).get(interface.partition(":")[0])
    return int(counters.bytes_recv) if counters else 0
