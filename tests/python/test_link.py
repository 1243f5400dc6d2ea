"""`atomo link` measures a network that works, and says why another does not.

The jobs mostly wait, so each fixture starts all of its own at once.
"""

import itertools
import os
import re
import socket
import subprocess
from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist

import atomo
from atomo.__main__ import main
from atomo._cli.link import connecting, meeting, network, pairs
from atomo._cli.link.meeting import spell_ranks
from atomo._cli.link.report import next_step
from atomo._cli.link.sweep import Row
from atomo._loader import native
from commands import Command, free_port
from links import shaped_hosts

SOON = ["--timeout", "3"]
SMALL = ["--timeout", "120", "--seconds", "0.001"]
COLUMNS = "size dense_time dense_algbw dense_busbw time algbw busbw ratio speedup error expected"


def rows(result):
    lines = [line.split() for line in result.out.splitlines() if re.match(r" +\d+ ", line)]
    assert lines, result.err
    return [
        dict(zip(COLUMNS.split(), map(float, line[:-1]), strict=True), bits=line[-1])
        for line in lines
    ]


def finish(jobs):
    return {name: [rank.result() for rank in ranks] for name, ranks in jobs.items()}


def failure(result, status=1):
    assert result.status == status, result.err
    assert "Traceback" not in result.err
    return result.err


def on_loopback(arguments, size=2, ranks=None, port=None, last=(), prepare=None, **variables):
    """The last rank also gets the arguments in `last`, and calls `prepare`."""
    variables |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port or free_port()}
    return [
        Command(
            ["link", *arguments, *(last if rank == size - 1 else [])],
            {"RANK": rank, "WORLD_SIZE": size, "GLOO_SOCKET_IFNAME": "lo", **variables},
            prepare=prepare if rank == size - 1 else None,
        )
        for rank in ranks or range(size)
    ]


def _with_another_torch():
    torch.__version__ = "1.0"


def _with_another_atomo():
    native.version = "0.0.1"


def _with_another_size():
    os.environ["WORLD_SIZE"] = "3"


def _with_a_changed_bit():
    all_reduce = atomo.Reducer.all_reduce

    def faulty(self, tensors):
        all_reduce(self, tensors)
        next(iter(tensors.values())).view(torch.int32)[5, 7] ^= 1

    atomo.Reducer.all_reduce = faulty


def _with_a_lost_gradient():
    all_reduce = atomo.Reducer.all_reduce
    atomo.Reducer.all_reduce = lambda self, own: all_reduce(
        self, {name: tensor.zero_() for name, tensor in own.items()}
    )


def _impatient_at_the_roll_call():
    call_the_roll = meeting._call_the_roll

    def impatient(store, launch, watch):
        store.wait(["present"])
        watch.timeout = 2
        call_the_roll(store, launch, watch)

    meeting._call_the_roll = impatient


def _probing_briefly():
    connecting._PROBE_SECONDS = 2


def _dying_in_a_transfer():
    pairs._Peer.measure = lambda *_: os._exit(9)


@pytest.fixture(scope="module")
def local():
    jobs = {
        "one host": on_loopback(SMALL, prepare=_with_another_torch),
        "three hosts": on_loopback(SMALL, size=4, ATOMO_HOSTS="a,b,a,c"),
        "changed bit": on_loopback(SMALL, prepare=_with_a_changed_bit),
        "lost gradient": on_loopback(SMALL, prepare=_with_a_lost_gradient),
        "other atomo": on_loopback(SMALL, prepare=_with_another_atomo),
        "other size": on_loopback(SMALL, prepare=_with_another_size),
        "other method": on_loopback(SMALL, last=["--method", "tight"]),
        "death": on_loopback(SMALL, prepare=_dying_in_a_transfer),
        "no interface": on_loopback(SMALL, GLOO_SOCKET_IFNAME="eht0"),
        # One rank gives up for both, and it waits only once the other has come.
        "absent": on_loopback(SMALL, size=5, ranks=[0, 4], prepare=_impatient_at_the_roll_call),
        "no master": on_loopback(SOON, ranks=[1]),
    }
    with socket.create_server(("127.0.0.1", 0)) as silent:
        return finish(jobs | {"port taken": on_loopback(SOON, port=silent.getsockname()[1])})


def test_one_host_measures_between_two_ranks_and_only_rank_0_prints(local):
    first, second = local["one host"]
    assert (first.status, second.status, second.out) == (0, 0, ""), first.err
    assert re.search(rf"{socket.gethostname()} +0-1 +CPU +lo +127\.0\.0\.1", first.out)
    assert re.search(r"rank 0 and rank 1 +[\d.]+ [MG]bit/s +[\d.]+ ms", first.out)
    assert "run this on two or more" in first.out.splitlines()[-1]
    assert len(rows(first)) == 1  # The budget is spent, but there is always one.


def test_unlike_versions_of_torch_are_a_warning(local):
    assert f"Rank 0 has torch {torch.__version__}, and rank 1 has 1.0" in local["one host"][0].out


def test_each_host_is_paired_with_the_next(local):
    out = local["three hosts"][0].out
    assert [result.status for result in local["three hosts"]] == [0] * 4
    assert re.findall(r"#  (\w) +([\d,]+) +CPU", out) == [("a", "0,2"), ("b", "1"), ("c", "3")]
    assert re.findall(r"(\w and \w) .*bit/s", out) == ["a and b", "b and c"]


@pytest.mark.parametrize(
    ("job", "ranks", "error"), [("one host", 2, 0.17), ("three hosts", 4, 0.24)]
)
def test_the_columns_are_those_of_nccl_tests_and_the_error_is_as_expected(local, job, ranks, error):
    (row,) = rows(local[job][0])
    for side in ("dense_", ""):
        algbw = row["size"] / row[f"{side}time"] / 1e3
        assert row[f"{side}algbw"] == pytest.approx(algbw, rel=0.03, abs=1e-6)
        busbw = algbw * 2 * (ranks - 1) / ranks
        assert row[f"{side}busbw"] == pytest.approx(busbw, rel=0.03, abs=1e-6)
    assert row["speedup"] == pytest.approx(row["dense_time"] / row["time"], rel=0.03, abs=0.01)
    assert [row["error"], row["expected"]] == pytest.approx([error, error], rel=0.1)
    assert (row["ratio"], row["bits"]) == (pytest.approx(7.5, abs=0.15), "same")


@pytest.mark.parametrize(
    ("job", "fault"), [("changed bit", "sums differ"), ("lost gradient", "the error is 0.7")]
)
def test_a_wrong_sum_fails_on_all_ranks(local, job, fault):
    assert [result.status for result in local[job]] == [1, 1]
    assert re.match(rf"# FAILED at \d+ bytes: .*{fault}", local[job][0].out.splitlines()[-1])


@pytest.mark.parametrize(
    ("job", "status", "named"),
    [
        ("other atomo", 1, "where rank 1 has Atomo version 0.0.1"),
        ("other method", 1, "where rank 1 has --method tight"),
        ("other size", 2, "has a WORLD_SIZE of"),
        ("no interface", 1, "GLOO_SOCKET_IFNAME is eht0 there, and the interfaces"),
        ("absent", 1, "ranks 1-3 of 5 did not arrive"),
        ("no master", 1, "nothing listens at 127.0.0.1, port"),
        ("port taken", 1, "Change MASTER_PORT"),
    ],
)
def test_every_rank_says_why_they_did_not_meet(local, job, status, named):
    for result in local[job]:
        assert named in failure(result, status)


def test_a_rank_that_dies_later_ends_the_others(local):
    assert "a transfer did not end" in failure(local["death"][0])


def ip(host, command):
    subprocess.run(["ip", "-n", host.namespace, *command.split()], check=True)


def add_what_real_hosts_have(hosts):
    """Docker's bridge, and a second cable that passes only the ports below the ephemeral ones."""
    ip(hosts[0], f"link add eth1 type veth peer eth1 netns {hosts[1].namespace}")
    for number, host in enumerate(hosts, 1):
        ip(host, "link add docker0 up type bridge")
        ip(host, "address add 172.17.0.1/16 dev docker0")
        ip(host, "link set eth1 up")
        ip(host, f"address add 10.78.0.{number}/24 dev eth1")
    ports = "ipproto tcp sport 32768-60999 dport 32768-60999"
    ip(hosts[1], f"rule add to 10.78.0.1 {ports} blackhole")


@pytest.fixture(scope="module")
def apart():
    if os.geteuid() != 0:
        pytest.skip("network namespaces need root")
    ports = itertools.count(29500)

    def start(arguments, interface="eth0", master="10.77.0.1", names=("a", "b"), ranks=(0, 1)):
        variables = {"WORLD_SIZE": 2, "MASTER_ADDR": master, "MASTER_PORT": next(ports)}
        variables |= {"GLOO_SOCKET_IFNAME": interface} if interface else {}
        return [
            Command(
                ["link", *arguments],
                {"RANK": r, **variables},
                hosts[r].namespace,
                names[r],
                _probing_briefly,
            )
            for r in ranks
        ]

    with shaped_hosts(2, "8mbit") as hosts:
        add_what_real_hosts_have(hosts)
        jobs = {
            "slow": start(["--timeout", "120", "--seconds", "2"]),
            # A name that is an address resolves to it, with no edit to /etc/hosts.
            "loopback": start(SMALL, interface=None, names=("127.0.1.1", "localhost")),
            "docker": start(SMALL, interface="docker0"),
            "firewall": start(SMALL, interface="eth1", master="10.78.0.1"),
            "other network": start(SMALL, interface="eth1"),
            "no route": start(SOON, master="10.79.0.1", ranks=[1]),
            "no name": start(SOON, master="master.invalid", ranks=[1]),
            "local master": start(SOON, master="localhost", ranks=[1]),
        }
        return finish(jobs)


def test_a_slow_link_is_measured_and_the_sizes_stop_early(apart):
    first, second = apart["slow"]
    assert (first.status, second.status) == (0, 0), first.err
    assert re.search(r"a +0 +CPU +eth0 +10\.77\.0\.1\n#  b +1 +CPU +eth0 +10\.77\.0\.2", first.out)
    # These bounds are the link's own, however slow the machine is.
    assert float(re.search(r"a and b +([\d.]+) Mbit/s", first.out)[1]) < 10
    assert rows(first)[-1]["size"] <= 2**20
    assert all(row["dense_time"] > row["size"] - 2**13 for row in rows(first))
    assert "another way" not in first.out


@pytest.mark.parametrize(
    ("job", "named"),
    [
        ("loopback", r"offers 127\.0\.1\.1 on lo, .*/etc/hosts.* GLOO_SOCKET_IFNAME=eth0"),
        ("docker", r"b offers 172\.17\.0\.1 on docker0, but a has that .* GLOO_SOCKET_IFNAME=eth0"),
        ("firewall", r"b offers 10\.78\.0\.2 on eth1, but a cannot reach .*no answer.* A firewall"),
        (
            "other network",
            r"not the interface by which the ranks met\. Set GLOO_SOCKET_IFNAME=eth0",
        ),
        ("no route", r"cannot reach 10\.79\.0\.1, port \d+ \(Network is unreachable\)"),
        ("no name", r"master\.invalid in MASTER_ADDR does not resolve"),
        ("local master", r"localhost is loopback here"),
    ],
)
def test_every_host_names_the_networks_fault(apart, job, named):
    for result in apart[job]:
        assert re.search(named, failure(result)), result.err
        assert "2 s; --timeout" not in result.err  # It would not lengthen the wait after a probe.


def _print_nccls_address():
    print(network.address_of("nccl"), flush=True)


@pytest.mark.skipif(not dist.is_nccl_available(), reason="this torch has no NCCL")
def test_nccl_shows_its_address_even_without_a_gpu():
    command = Command(["--version"], {"NCCL_SOCKET_IFNAME": "lo"}, prepare=_print_nccls_address)
    assert "127.0.0.1" in command.result().out.split()


TWO = {"RANK": "0", "WORLD_SIZE": "2"}


@pytest.mark.parametrize(
    ("arguments", "variables", "named"),
    [
        ([], {}, "RANK=0 WORLD_SIZE=2 MASTER_ADDR=HOST"),
        ([], {"RANK": "0", "WORLD_SIZE": "1"}, "two or more ranks"),
        ([], {"PMIX_RANK": "1"}, "does not say how many"),
        ([], TWO, "needs two variables"),
        ([], {**TWO, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "70000"}, "from 1 to 65535"),
        (["--method", "qsdg"], TWO, "qsdg"),
        (["--method", "auto"], TWO, "name a method"),
    ],
)
def test_a_wrong_start_says_what_is_right(monkeypatch, capsys, arguments, variables, named):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert main(["link", *arguments]) == 2
    assert named in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dense_seconds", "method", "advice"),
    [
        (7, "qsgd:bits=4", "7.0 times as fast here, .* `atomo run train.py`"),
        (7, "tight", "`atomo run --method tight train.py`"),
        (1.1, "tight", "train without tight"),
    ],
)
def test_the_advice_follows_the_speedup(dense_seconds, method, advice):
    row = Row(2**20, dense_seconds, 1, 7.5, 0.17, 0.17, 0.98, True)
    assert re.search(advice, next_step(SimpleNamespace(hosts="ab"), row, method))


def test_a_small_size_alone_does_not_advise_against_compression():
    row = Row(2**14, 0.5, 1, 7.5, 0.17, 0.17, 0.98, True)
    assert "more --seconds" in next_step(SimpleNamespace(hosts="ab"), row, "tight")


def test_a_sum_of_zeros_fails_even_where_most_of_the_norm_is_lost():
    assert Row(2**20, 1, 1, 30, 0.85, 0.84, 0.5, True).fault is None
    assert "unrelated" in Row(2**20, 1, 1, 30, 1.0, 0.84, 0.0, True).fault


def test_ranks_are_spelled_in_runs():
    assert [spell_ranks([3]), spell_ranks([0, 1, 2, 5, 7, 8])] == ["rank 3", "ranks 0-2,5,7-8"]


@pytest.mark.soak
@pytest.mark.parametrize("hosts", ["a,b", "a,a,b,b", "a,b,c,d"])
@pytest.mark.parametrize(
    "method",
    [
        "dense",
        "tight",
        "hadamard:bits=1",
        "lowrank",
        "spectral:draw=independent",
        "terngrad",
        "rows",
        "qsgd:exchange=server",
    ],
)
def test_every_kind_of_method_passes_its_check(method, hosts):
    arguments = ["--method", method, "--seconds", "2", "--timeout", "120"]
    ranks = on_loopback(arguments, size=len(hosts.split(",")), ATOMO_HOSTS=hosts)
    results = [rank.result() for rank in ranks]
    assert [result.status for result in results] == [0] * len(ranks), results[0]
