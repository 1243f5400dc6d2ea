"""What `atomo link` prints. As in nccl-tests, the table's rows are the lines without a "#"."""

import math
import shlex
from collections.abc import Iterator

from atomo._cli.link.hosts import Layout
from atomo._cli.link.meeting import spell_ranks
from atomo._cli.link.pairs import Pair
from atomo._cli.link.sweep import Row
from atomo._core.stats import aligned
from atomo._loader import native

_WIDTHS = (10, 9, 8, 8, 9, 8, 8, 6, 7, 7, 8, 5)
_SPEEDUP_THAT_PAYS = 1.2
_SIZE_THAT_TELLS = 2**20  # Below this, a call's fixed costs may hide what its bytes save.


def hosts(layout: Layout) -> Iterator[str]:
    count = len(layout.hosts)
    ranks = sum(len(host.ranks) for host in layout.hosts)
    yield (
        f"# Atomo {native.version}, torch {layout.hosts[0].member.torch_version}: {ranks} ranks "
        f"on {'one host' if count == 1 else f'{count} hosts'}, over {layout.backend}"
    )
    rows = [["host", "ranks", "device", "interface", "address"]]
    for host in layout.hosts:
        own = spell_ranks(host.ranks).partition(" ")[2]
        rows.append([host.name, own, host.device, host.interface or "?", host.address or "?"])
    yield from _commented(aligned(rows, "<<<<<"))


def pairs(measured: list[Pair]) -> Iterator[str]:
    rows = [["between", "each way", "round trip"]]
    for pair in measured:
        rows.append([pair.name, _rate(pair), f"{_figure(pair.round_trip * 1e3)} ms"])
    yield from _commented(aligned(rows, "<>>"))
    if not all(pair.is_on_interface for pair in measured):
        yield "# The data took another way than the interface above, such as InfiniBand or RoCE."


def notes(texts: list[str]) -> Iterator[str]:
    return (f"# Warning: {text}" for text in texts)


def heading(method: str) -> Iterator[str]:
    yield f"#\n# All-reduce of float32, dense and by {method}"
    yield f"#{'':10}{' dense ':-^27} {' compressed ':-^27}"
    names = "size time algbw busbw time algbw busbw ratio speedup error expected bits"
    yield "#" + _line(names.split())[1:]
    yield "#" + _line(["(B)", *["(us)", "(GB/s)", "(GB/s)"] * 2])[1:]


def row(own: Row, ranks: int) -> str:
    cells = [str(own.size)]
    for seconds in (own.dense_seconds, own.seconds):
        algbw = own.size / seconds / 1e9
        cells += [f"{seconds * 1e6:.0f}", _figure(algbw), _figure(algbw * 2 * (ranks - 1) / ranks)]
    cells += [f"{own.ratio:.1f}", f"{own.speedup:.2f}"]
    cells += [f"{own.error:.3f}", f"{own.expected_error:.3f}"]
    return _line([*cells, "same" if own.has_same_bits else "WRONG"])


def next_step(layout: Layout, last: Row, method: str) -> str:
    """One sentence, from the largest size."""
    if len(layout.hosts) == 1:
        return (
            "All ranks are on one host, so run this on two or more to measure the network, which "
            "is where compression pays most."
        )
    if last.speedup < _SPEEDUP_THAT_PAYS and last.size < _SIZE_THAT_TELLS:
        return "These sizes are too small to judge by, so run this again with more --seconds."
    if last.speedup < _SPEEDUP_THAT_PAYS:
        return (
            f"Compressed sums ran at {last.speedup:.2f} times the speed of dense ones, so on this "
            f"link train without {method}."
        )
    option = "" if method == native.default_method else f" --method {shlex.quote(method)}"
    return (
        f"Compressed sums were {last.speedup:.1f} times as fast here, so start your script in the "
        f"same way, with `atomo run{option} train.py` in place of `atomo link`."
    )


def _rate(pair: Pair) -> str:
    bits = 8 * pair.bytes_a_second
    scale, unit = (1e9, "G") if bits >= 1e9 else (1e6, "M")
    return f"{_figure(bits / scale)} {unit}bit/s"


def _figure(value: float) -> str:
    """Three digits, or as many as fit in six decimals, and never an exponent."""
    return f"{value:.{min(max(2 - math.floor(math.log10(value)), 0), 6)}f}"


def _line(cells: list[str]) -> str:
    return " ".join(cell.rjust(width) for cell, width in zip(cells, _WIDTHS, strict=False))


def _commented(table: str) -> list[str]:
    return ["#", *(f"#  {line}".rstrip() for line in table.splitlines())]
