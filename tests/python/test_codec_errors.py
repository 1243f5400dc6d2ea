"""A bad method, argument or payload is a ValueError that names it and what is valid."""

import re

import pytest
import torch

import atomo

CODEC = atomo.Codec()
X = torch.arange(600.0).view(20, 30)
PAYLOAD = CODEC.encode(X, 1)


class Wrapper(torch.Tensor):
    """As a DTensor is."""

    @classmethod
    def __torch_dispatch__(cls, *_):
        raise NotImplementedError


def refused(*parts):
    return pytest.raises(ValueError, match=".*".join(map(re.escape, parts)))


@pytest.mark.parametrize(
    ("method", "parts"),
    [
        ("", ["unknown name ''", "dense, spectral, entry, qsgd, lq, terngrad"]),
        ("qsdg", ["unknown name 'qsdg'", "did you mean 'qsgd'?"]),
        ("qsgd:4", ["option '4' must have the form key=value"]),
        ("qsgd:bits=9", ["bits must be a whole number from 2 to 8, not '9'"]),
        ("qsgd:bits=2.5", ["bits must be a whole number from 2 to 8, not '2.5'"]),
        ("qsgd:bits=2,bits=3", ["'bits' must be given only once"]),
        ("qsgd:bits=2,levels=3", ["either bits or levels, not both"]),
        ("qsgd:bit=4", ["no option 'bit'", "did you mean 'bits'?"]),
        ("qsgd:norm=l1", ["unknown norm 'l1'", "max, l2"]),
        ("spectral:s=0", ["s must be a number from 0.001", "not '0'"]),
        ("spectral:s=nan", ["s must be a number", "not 'nan'"]),
        ("entry:fraction=2", ["fraction must be a number", "up to 1, not '2'"]),
        ("lq:q=0.5", ["q must be a number from 1 up, or inf, not '0.5'"]),
        ("dense:exchange=ring", ["unknown exchange 'ring'", "allgather, scatter, server"]),
        ("qsgd\0\udc80", ["unknown name 'qsgd\\x00"]),
        ("\u201cqsdg bit=4\u201d", ["unknown name 'qsdgbit=4'", "name[:key=value,...]"]),
        pytest.param("q" * 2000, ["it has 2000 bytes, and at most 1024"], id="long"),
        (None, ["method must be a string", "not None"]),
        (b"qsgd", ["method must be a string", "not b'qsgd'"]),
    ],
)
def test_method(method, parts):
    with refused(*parts):
        atomo.Codec(method)


@pytest.mark.parametrize("value", [-1, 2**64, 1.0, "1"])
def test_whole_numbers(value):
    with refused(f"seed must be a whole number from 0 to 2**64 - 1, not {value!r}"):
        CODEC.encode(X, value)
    with refused("max_decoded_bytes must be a whole number", f"not {value!r}"):
        atomo.Codec(max_decoded_bytes=value)


@pytest.mark.filterwarnings("ignore:.*(nested tensors|Sparse CSR)")
@pytest.mark.parametrize(
    ("make", "parts"),
    [
        (X.tolist, ["tensor must be a torch.Tensor, not list"]),
        (X.long, ["dtype Long", "float32, float16, bfloat16 and float64"]),
        (X.cfloat, ["dtype ComplexFloat", "float32, float16, bfloat16 and float64"]),
        (X.to_sparse, ["layout Sparse", "only dense"]),
        (X.to_sparse_csr, ["layout SparseCsr", "only dense"]),
        (lambda: X.to("meta"), ["on device meta", "cpu"]),
        (lambda: torch.nested.nested_tensor([X, X[1:]]), ["a nested tensor", "only dense"]),
        (lambda: X.as_subclass(Wrapper), ["is a Wrapper", "holds its own values"]),
        (lambda: torch.zeros([1] * 100), ["has 100 dimensions; at most"]),
        (lambda: X[:1, :1].expand(2**20, 2**21), ["too large; at most 1099511627776 entries"]),
    ],
)
def test_tensor(make, parts):
    tensor = make()
    with refused(*parts):
        CODEC.encode(tensor)


def changed(index):
    payload = PAYLOAD.clone()
    payload[index] ^= 2
    return payload


@pytest.mark.parametrize(
    ("payload", "parts"),
    [
        (b"ATMO", ["payload must be a torch.Tensor, not bytes"]),
        (X[0], ["dtype Float and shape [30]", "a 1-D uint8 tensor"]),
        (PAYLOAD[None], [f"shape [1, {len(PAYLOAD)}]", "a 1-D uint8 tensor"]),
        (PAYLOAD[:0], ["it has 0 bytes", "at least 32"]),
        (PAYLOAD[:-1], [f"has {len(PAYLOAD) - 1} bytes, but was written with {len(PAYLOAD)}"]),
        (PAYLOAD.repeat(2), [f"has {2 * len(PAYLOAD)} bytes, but was written with"]),
        (changed(0), ["starts with 'CTMO'", "'ATMO'"]),
        (changed(4), ["format version 0", "reads versions 1 to 2"]),
        (changed(-20), ["it is damaged"]),
    ],
)
def test_payload(payload, parts):
    out = X.clone()
    with refused(*parts):
        CODEC.decode(payload, out=out)
    assert out.equal(X)
    with refused(*parts):
        atomo.Codec.method_of(payload)


def test_no_changed_byte_goes_unnoticed():
    for index in range(len(PAYLOAD)):
        with refused("bad payload"):
            CODEC.decode(changed(index))


def test_another_methods_payload():
    with refused("'qsgd:bits=4' wrote it, and this codec reads 'qsgd:bits=2'"):
        atomo.Codec("qsgd:bits=2").decode(PAYLOAD)


@pytest.mark.parametrize(
    ("out", "parts"),
    [
        ([], ["out must be a torch.Tensor, not list"]),
        (torch.zeros(30, 20), ["output is float32 [30, 20]", "needs float32 [20, 30]"]),
        (X.double(), ["output is float64 [20, 30]", "needs float32 [20, 30]"]),
        (torch.zeros(30, 20).T, ["must be dense and contiguous"]),
        (X.to_sparse(), ["must be dense and contiguous"]),
        (X.to("meta"), ["on meta", "on cpu"]),
        (X.clone().requires_grad_(), ["`out` requires grad", "torch.no_grad()"]),
    ],
)
def test_out_of_decode(out, parts):
    with refused(*parts):
        CODEC.decode(PAYLOAD, out=out)


@pytest.mark.parametrize(
    ("out", "parts"),
    [
        (torch.zeros(10, dtype=torch.uint8), ["has 10 bytes", f"it needs {len(PAYLOAD)}"]),
        (torch.zeros(9999, dtype=torch.uint8)[1:], ["aligned to 16"]),
        (torch.zeros(9999), ["dtype Float", "a 1-D uint8 tensor"]),
    ],
)
def test_out_of_encode(out, parts):
    with refused(*parts):
        CODEC.encode(X, out=out)


def test_out_that_shares_memory_with_the_input():
    tensor = X.clone()
    room = tensor.view(-1).view(torch.uint8)
    with refused("`out` shares memory with the input"):
        CODEC.encode(tensor, out=room)
    with refused("`out` shares memory with the input"):
        CODEC.decode(CODEC.encode(X, out=room), out=tensor)
    assert CODEC.encode(X, 1, out=room[:1200]).equal(PAYLOAD)
    tensor[10:] = X[10:]
    assert CODEC.encode(tensor[10:], 1, out=room[:1200]).equal(CODEC.encode(X[10:], 1))
