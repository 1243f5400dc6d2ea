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


FACTORS = "codec/cuda/factors.cu"
HADAMARD = "methods/hadamard/cuda.cu"
# Each block of this kernel finds that its 16 tiles need not be coded again, and leaves.
HADAMARD_CHECK = Pass(HADAMARD, "EncodeRotated", 16 * 16, trips=0)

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
    # The rotations, with rows. The encoder's loop takes each bit after the second, and the longest
    # path of the decoder is that of 4 bits.
    "hadamard:bits=2, encode": [
        Pass(HADAMARD, "EncodeWholeTiles<float, 2>", 32, trips=0),
        HADAMARD_CHECK,
    ],
    "hadamard:bits=4, encode": [
        Pass(HADAMARD, "EncodeWholeTiles<float, 2>", 32, trips=2),
        HADAMARD_CHECK,
    ],
    "hadamard, decode each of two ranks": [
        Pass(HADAMARD, "DecodeWholeTiles<Overwrite<float>, 2>", 2 * 32, trips=2)
    ],
    "hadamard:bits=2,feedback=on, encode": [
        Pass(HADAMARD, "EncodeWholeTiles<float, 1>", 32, trips=0),
        HADAMARD_CHECK,
    ],
    "hadamard:feedback=on, decode each of two ranks": [
        Pass(HADAMARD, "DecodeWholeTiles<Overwrite<float>, 1>", 2 * 32, trips=2)
    ],
    "hadamard:feedback=on, subtract the own payload": [
        Pass(HADAMARD, "DecodeWholeTiles<Subtract, 1>", 32)
    ],
    # The factors' decoders. Their loops go over the headers, the ranks, and the steps of the search
    # for a remainder row; the tiles' next one unpacks. Then each patch has one over the atoms after
    # the first, one over rounded remainder rows, and one over 8-bit ones.
    "lowrank:rank=4, decode two ranks": [
        Pass(FACTORS, "DecodeTiles<Overwrite<float>", 64, (2, 2, 0, 1, 3, 0, 0, 3, 0, 0))
    ],
    "lowrank:rank=4, subtract the own payload": [
        Pass(FACTORS, "DecodeTiles<Subtract>", 64, (1, 1, 0, 1, 3, 0, 0, 3, 0, 0))
    ],
    "spectral:s=3, decode two ranks of a 3x3 convolution": [
        Pass(FACTORS, "DecodeStrips<Overwrite<float>", 32, (2, 2, 2, 0, 0, 0))
    ],
    "spectral:s=3, decode two ranks of a matrix, 3 triplets": [
        Pass(FACTORS, "DecodeTiles<Overwrite<float>", 64, (2, 2, 0, 1, 2, 0, 0, 2, 0, 0))
    ],
    "spectral:s=3, decode two ranks of a matrix, 2 triplets and one row in 16": [
        Pass(FACTORS, "DecodeTiles<Overwrite<float>", 64, (2, 2, 9, 1, 1, 0, 1, 1, 0, 0))
    ],
    # The factors' encoders. Their loops for misaligned pieces get no trips, and the longest path
    # is through whichever of float32, float16 and bfloat16 costs most. A product has a span of 256.
    "lowrank:rank=4, products of a warm encode": [
        Pass("methods/lowrank/cuda.cu", "run<MultiplyRows>", 128, (4, 0, 2, 7)),
        Pass("methods/lowrank/cuda.cu", "run<MultiplyColumns>", 128, (4, 0, 2)),
    ],
    "spectral:s=3, passes of the subspace route": [
        Pass("methods/spectral/cuda.cu", "run<SketchRows>", 96, (3, 0, 7)),
        Pass("methods/spectral/cuda.cu", "run<MultiplyBasis<(Along)1>", 128, (4, 0, 8)),
        Pass("methods/spectral/cuda.cu", "run<MultiplyBasis<(Along)0>", 128, (4, 0, 8)),
    ],
    "spectral:s=3, passes over a 3x3 convolution": [
        Pass(
            "methods/spectral/cuda.cu", "run<GramParts<6>", 72, (1, 2, 0, 0, 0, 0, 0, 13, 7, 1, 42)
        ),
        Pass("methods/spectral/cuda.cu", "run<Project>", 36, (1, 0, 1, 0, 0, 0, 0, 0, 1, 9)),
    ],
}
