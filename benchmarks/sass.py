"""The longest path of a thread through a kernel's disassembly."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx

_INSTRUCTION = re.compile(r"^\s*/\*([0-9a-f]{4,})\*/\s+(@!?\w+\s+)?([\w.]+)\s*(.*?)\s*;", re.M)
_END = -1


@dataclass(frozen=True)
class Instruction:
    address: int
    predicated: bool
    opcode: str
    operands: str


def kernels(disassembly: str) -> dict[str, list[Instruction]]:
    """The functions that `cuobjdump -sass` printed, by name."""
    parts = re.split(r"^\s*Function : (.*)$", disassembly, flags=re.M)
    return {
        name: [
            Instruction(int(address, 16), bool(predicate), opcode, operands)
            for address, predicate, opcode, operands in _INSTRUCTION.findall(body)
        ]
        for name, body in zip(parts[1::2], parts[2::2], strict=True)
    }


def _successors(instruction: Instruction, following: int) -> list[int]:
    name, *modifiers = instruction.opcode.split(".")
    if name in ("BRX", "JMX"):
        raise ValueError(f"the jump at {instruction.address:#x} has no fixed target")
    if name == "EXIT":
        conditional = instruction.predicated or instruction.operands
        return [_END, following] if conditional else [_END]
    # BRA.DIV is taken only by a warp that has diverged, and a call goes to a rare case, such as a
    # division of denormals.
    if name != "BRA" or "DIV" in modifiers:
        return [following]
    *condition, target = instruction.operands.split(",")
    return [int(target, 16), *([following] if instruction.predicated or condition else [])]


class Paths:
    """The ways from a kernel's first instruction to an exit."""

    def __init__(self, code: Sequence[Instruction]) -> None:
        self._code = {instruction.address: instruction for instruction in code}
        self._start = code[0].address
        edges = [
            (instruction.address, successor)
            for instruction, following in pairwise(code)
            for successor in _successors(instruction, following.address)
        ]
        graph = nx.DiGraph(edges)
        live = nx.descendants(graph, self._start) & nx.ancestors(graph, _END)
        self._graph = nx.DiGraph(graph.subgraph({self._start, *live, _END}))
        dominators = nx.DiGraph(
            (above, node)
            for node, above in nx.immediate_dominators(self._graph, self._start).items()
            if node != above
        )
        back_edges = [
            (last, first)
            for last, first in self._graph.edges
            if nx.has_path(dominators, first, last)
        ]
        self._forward = nx.DiGraph(nx.restricted_view(self._graph, [], back_edges))
        self._ends: dict[int, list[int]] = {}
        for last, first in sorted(back_edges, key=lambda edge: edge[1]):
            self._ends.setdefault(first, []).append(last)

    def loops(self) -> list[tuple[int, int]]:
        """The first and the last address of each loop, in the order of the first."""
        return [(first, max(ends)) for first, ends in self._ends.items()]

    def longest(self, trips: int | Sequence[int]) -> list[tuple[Instruction, int]]:
        """Its instructions, and how often each runs, given the trips of all loops or of each."""
        if isinstance(trips, int):
            trips = [trips] * len(self._ends)
        if len(trips) != len(self._ends):
            raise ValueError(f"{len(trips)} trip counts were given for {len(self._ends)} loops")
        counts = dict(zip(self._ends, trips, strict=True))
        unused = [first for first, count in counts.items() if count == 0]
        forward = nx.restricted_view(self._forward, unused, [])
        order = list(nx.topological_sort(forward))
        # A loop's first instruction stands for the trips that a path without cycles leaves out.
        repeats: dict[int, list[int]] = {}

        def between(first: int, ends: Sequence[int]) -> list[int]:
            lengths, previous = {first: 0}, {}
            for node in order[order.index(first) + 1 :]:
                if reached := [each for each in forward.predecessors(node) if each in lengths]:
                    previous[node] = max(reached, key=lengths.__getitem__)
                    lengths[node] = lengths[previous[node]] + 1 + len(repeats.get(node, []))
            if not (reached := [end for end in ends if end in lengths]):
                raise ValueError(f"with the trips {trips}, no path leads on from {first:#x}")
            path = [max(reached, key=lengths.__getitem__)]
            while path[-1] != first:
                path.append(previous[path[-1]])
            return [each for node in path for each in (node, *repeats.get(node, []))]

        for first in reversed(order):
            if ends := self._ends.get(first):
                tested_last = any(self._graph.out_degree(end) > 1 for end in ends)
                repeats[first] = between(first, ends) * (counts[first] - tested_last)
        times = Counter(between(self._start, [_END]))
        return [
            (self._code[address], times[address]) for address in sorted(times) if address != _END
        ]
