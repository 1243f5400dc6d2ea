"""The kernels whose instructions are counted, for whole tiles of float32."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Pass:
    source: str
    """The file that launches the kernel, within src."""
    kernel: str
    """A part of its C++ name that no other kernel of that file has."""
    entries: float
    """How many entries of the gradient there are for each thread."""
    trips: int | tuple[int, ...] = 1
    """How often each loop runs: one number for all, or one for each in the order of the code."""


# A row of the table is the sum of its passes.
ROWS: dict[str, list[Pass]] = {
    # The quantisers.
    "qsgd:bits=4, encode": [Pass("methods/quantised/cuda.cu", "EncodeBlocks<float, 4>", 32)],
    "qsgd:bits=4, decode two ranks": [
        Pass("methods/quantised/cuda.cu", "DecodeBlocks<float, 4>", 32, trips=2)
    ],
    "qsgd:bits=4, sum two ranks and encode": [
        Pass("methods/quantised/cuda.cu", "RecodeBlocks<float, 4>", 32, trips=2)
    ],
    # The rotations.
    # The factors' decoders.
    # The factors' encoders.
}
