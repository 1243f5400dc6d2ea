"""Derived seeds keep the bits that Atomo 0.1.0 gave them, since results depend on those."""

from atomo._core.seeds import derive_seed


def test_the_seeds_of_the_backend_of_fsdp_and_of_the_collectives():
    assert derive_seed("0") == 8493733112532773764
    assert derive_seed(7, 1, 2) == 6306672428093185144
    assert derive_seed(7, 1, 2, byteorder="big") == 8690890371662447959
