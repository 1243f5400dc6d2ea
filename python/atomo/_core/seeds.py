"""Seeds for reducers that must not share their random numbers.

An estimate that is compressed again with the same random numbers is biased, as it would be in a sum
within hosts and then between them. So each reducer derives its seed from what sets it apart.
"""

import hashlib
from typing import Literal


def derive_seed(*parts: object, byteorder: Literal["little", "big"] = "little") -> int:
    """A 64-bit hash of the parts. Results and resumed checkpoints depend on its exact bits."""
    text = " ".join(map(str, parts))
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), byteorder)
