"""Who is on which host, with which device, and at which address."""

import os
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass

import torch
import torch.distributed as dist

from atomo._cli.link import network
from atomo._cli.link.meeting import Meeting, spell_ranks
from atomo._cli.link.watch import Watch, first_line
from atomo._core.hosts import host_report
from atomo._loader import native


@dataclass(frozen=True)
class Member:
    """What one rank says of itself."""

    host: str
    """Its host as Atomo's exchanges see it, which ATOMO_HOSTS may set."""
    machine: str
    """Ranks with the same one share a loopback interface."""
    torch_version: str
    gpus: int
    can_use_gpus: bool
    interfaces: dict[str, str]
    route: list[str]


@dataclass(frozen=True)
class Host:
    """The fields after `ranks` are those of its first rank."""

    name: str
    ranks: list[int]
    member: Member
    device: str
    address: str | None
    setting: str | None
    """The value of the backend's variable for the interface."""

    @property
    def interface(self) -> str | None:
        if self.address is None:
            return None
        is_loopback = network.is_loopback(self.address)  # Of 127.0.0.0/8, only one is listed.
        return self.member.interfaces.get(self.address, "lo" if is_loopback else None)


@dataclass(frozen=True)
class Layout:
    hosts: list[Host]
    backend: str
    device: torch.device
    """This rank's."""
    notes: list[str]
    """What may explain a later failure, or a surprising figure."""


def find_layout(meeting: Meeting, may_use_gpus: bool, watch: Watch) -> Layout:
    watch.begin("the ranks could not tell each other who they are")
    own = Member(
        host=host_report(meeting.rank, meeting.size).decode("latin-1"),
        machine=native.host_report(b"", 0, 1).decode("latin-1"),
        torch_version=torch.__version__,
        gpus=torch.cuda.device_count() if may_use_gpus else 0,
        can_use_gpus=dist.is_nccl_available() and native.built_with_cuda(),
        interfaces=network.interfaces(),
        route=meeting.route,
    )
    members = [Member(**fields) for fields in meeting.gather("member", asdict(own))]
    native.count_hosts([member.host.encode("latin-1") for member in members])  # It checks them.

    backend, device, name, uuid = "gloo", torch.device("cpu"), "CPU", None
    if all(member.gpus and member.can_use_gpus for member in members):
        watch.timeout *= 4  # CUDA and NCCL are slow to start on many GPUs.
        watch.begin("it could not start on its GPU", ["To measure without GPUs, pass --cpu."])
        local_rank = [member.machine for member in members[: meeting.rank]].count(own.machine)
        backend, device = "nccl", torch.device("cuda", local_rank % own.gpus)
        torch.cuda.set_device(device)
        properties = torch.cuda.get_device_properties(device)
        name, uuid = properties.name, f"{properties.uuid} {os.environ.get('NCCL_HOSTID')}"
    devices = meeting.gather("device", [name, uuid])
    _require_own_gpus([uuid for _, uuid in devices])

    addresses = _gather_addresses(meeting, backend, members, watch)
    ranks_by_host = defaultdict(list)
    for rank, member in enumerate(members):
        ranks_by_host[member.host].append(rank)
    names = Counter(map(_name_of, ranks_by_host))
    hosts: list[Host] = []
    for host, ranks in ranks_by_host.items():
        name, first = _name_of(host), ranks[0]
        name = name if names[name] == 1 else f"{name}[{len(hosts)}]"
        hosts.append(Host(name, ranks, members[first], devices[first][0], *addresses[first]))
    return Layout(hosts, backend, device, _notes(members, backend))


def _name_of(host: str) -> str:
    """A report has a line for ATOMO_HOSTS, and then one that starts with the host's name."""
    return host.partition("\n")[2].partition(" ")[0]


def _require_own_gpus(uuids: list[str | None]) -> None:
    uuid, count = Counter(uuids).most_common(1)[0]
    if uuid is not None and count > 1:
        ranks = spell_ranks([rank for rank, own in enumerate(uuids) if own == uuid])
        raise ValueError(
            f"{ranks} have the same GPU, which NCCL refuses; start one rank for each GPU, or pass "
            "--cpu"
        )


def _gather_addresses(
    meeting: Meeting, backend: str, members: list[Member], watch: Watch
) -> list[tuple[str | None, str | None]]:
    """Each rank's address and setting. If the backend finds none on some rank, all ranks fail."""
    variable = network.INTERFACE_VARIABLES[backend]
    watch.begin(
        f"{backend} did not choose an address",
        [f"The host's own name may be slow to resolve. Set {variable} to its interface."],
    )
    address = failure = None
    try:
        address = network.address_of(backend)
    except RuntimeError as error:
        failure = first_line(error)
    answers = meeting.gather("address", [address, os.environ.get(variable), failure])
    for rank, (_, setting, failure) in enumerate(answers):
        if failure is not None:
            known = ", ".join(sorted(set(members[rank].interfaces.values())))
            watch.explain(
                f"{backend} finds no interface on {_name_of(members[rank].host)}, for rank {rank}",
                [
                    f"{variable} is {setting or 'not set'} there, and the interfaces that have an "
                    f"address are {known}. Hosts may need different values."
                ],
            )
            raise RuntimeError(failure)
    return [(address, setting) for address, setting, _ in answers]


def _notes(members: list[Member], backend: str) -> list[str]:
    notes = []
    versions = [member.torch_version for member in members]
    if unlike := [rank for rank, own in enumerate(versions) if own != versions[0]]:
        notes.append(
            f"Rank 0 has torch {versions[0]}, and rank {unlike[0]} has {versions[unlike[0]]}. "
            "Unlike versions of Gloo or NCCL may not connect, so install the same on all hosts."
        )
    if backend == "gloo" and any(member.gpus for member in members):
        unable = [rank for rank, own in enumerate(members) if not (own.gpus and own.can_use_gpus)]
        notes.append(
            f"This runs on CPUs, for want of a GPU, of NCCL or of Atomo's CUDA build on "
            f"{spell_ranks(unable)}. `atomo doctor` there says which."
        )
    return notes
