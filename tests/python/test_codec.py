"""Codec, as a PyTorch user meets it."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import atomo
from training import noise, relative_error, same_bits

METHODS = (
    "dense",
    "qsgd:bits=4",
    "qsgd:levels=15,block=0,norm=l2,coding=elias",
    "spectral:s=3",
    "spectral:s=2.5,shape=rows,draw=independent",
    "entry:fraction=0.1",
    "lq:q=2",
    "terngrad",
)
DTYPES = (torch.float32, torch.float16, torch.bfloat16, torch.float64)
SHAPES = ((), (0,), (3, 0, 2), (1,), (129,), (1, 70), (33, 65), (5, 3, 3, 3), (2, 3, 1, 2, 5))
X = noise((33, 65), 0)


@pytest.fixture(params=METHODS)
def codec(request):
    return atomo.Codec(request.param)


@pytest.mark.parametrize("dtype", DTYPES)
def test_shape_and_dtype_come_back(codec, dtype):
    for shape in SHAPES:
        tensor = noise(shape, 1, dtype)
        payload = codec.encode(tensor, seed=1)
        assert (payload.dtype, payload.dim()) == (torch.uint8, 1)
        assert payload.untyped_storage().nbytes() == payload.numel()
        estimate = codec.decode(payload)
        assert (estimate.dtype, estimate.shape) == (dtype, tensor.shape)
        assert estimate.isfinite().all()
        assert same_bits(tensor, noise(shape, 1, dtype))
        assert not codec.decode(codec.encode(torch.zeros_like(tensor))).any()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["dense", "entry:fraction=1", "spectral:s=100"])
def test_a_full_budget_loses_nothing(method, dtype):
    codec = atomo.Codec(method)
    for shape in [shape for shape in SHAPES if 0 not in shape]:
        tensor = noise(shape, 2, dtype)
        error = relative_error([codec.decode(codec.encode(tensor))], [tensor])
        assert error <= (0 if method == "dense" else max(1e-5, torch.finfo(dtype).eps))


def test_the_payload_depends_on_values_and_not_on_their_layout(codec):
    views = [
        X.T,
        X[::2, 1::3],
        X[1:],
        X[0].expand(9, 65),
        noise((4, 6, 3, 3), 1).to(memory_format=torch.channels_last),
        torch.complex(X, X).conj().imag,  # Negated lazily.
        torch.nn.Parameter(X),
        X.clone().requires_grad_() * 2,
    ]
    for view in views:
        payload = codec.encode(view, seed=3)
        assert payload.equal(codec.encode(torch.tensor(view.tolist()), seed=3))
        assert not codec.decode(payload).requires_grad


def test_seeds():
    codec = atomo.Codec()
    assert codec.encode(X, 2**64 - 1).equal(codec.encode(X, 2**64 - 1))
    assert codec.encode(X, 5).equal(codec.encode(X, torch.tensor(5)))
    assert not codec.encode(X, 5).equal(codec.encode(X, 5 + 2**32))
    torch.manual_seed(0)
    first, second = codec.encode(X), codec.encode(X)
    torch.manual_seed(0)
    assert first.equal(codec.encode(X))
    assert not first.equal(second)


def test_out(codec):
    room, out = torch.full((1 << 16,), 255, dtype=torch.uint8), torch.full_like(X, torch.nan)
    payload = codec.encode(X, 1, out=room)
    assert payload.data_ptr() == room.data_ptr()
    assert payload.equal(codec.encode(X, 1))
    assert codec.decode(payload, out=out) is out
    assert same_bits(out, codec.decode(payload))


def test_autograd_notices_that_out_was_written():
    codec, saved = atomo.Codec(), X.clone()
    loss = (torch.ones_like(X, requires_grad=True) * saved).sum()
    codec.decode(codec.encode(X), out=saved)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_out_without_grad(mode):
    codec = atomo.Codec("dense")
    with mode():
        for out in (torch.zeros_like(X), torch.nn.Parameter(torch.zeros_like(X))):
            assert codec.decode(codec.encode(X), out=out).equal(X)


def test_a_payload_may_lie_anywhere(codec):
    payload = codec.encode(X, 1)
    views = [torch.cat([payload[:offset], payload])[offset:] for offset in range(1, 17)]
    views.append(payload.repeat_interleave(2)[::2])
    views.append(torch.frombuffer(bytearray(payload.tolist()), dtype=torch.uint8))
    assert all(same_bits(codec.decode(view), codec.decode(payload)) for view in views)
    assert {atomo.Codec.method_of(view) for view in views} == {codec.method}


def test_pickling_keeps_the_method_and_the_limit(codec):
    limited = atomo.Codec(codec.method, max_decoded_bytes=X.nbytes - 1)
    for clone in (pickle.loads(pickle.dumps(limited)), copy.deepcopy(limited)):
        assert clone.encode(X, 1).equal(codec.encode(X, 1))
        with pytest.raises(ValueError, match=f"max_decoded_bytes allows {X.nbytes - 1} bytes"):
            clone.decode(codec.encode(X, 1))


def test_spelling():
    assert repr(atomo.Codec()) == "Codec('qsgd:bits=4')"
    assert atomo.Codec(" QSGD : Block=128, bits = 2").method == "qsgd:bits=2"


def test_torchs_thread_count_changes_no_byte(codec):
    tensor, before, results = noise((700, 900), 1), torch.get_num_threads(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            payload = codec.encode(tensor, 1)
            results.append([payload, codec.decode(payload)])
    finally:
        torch.set_num_threads(before)
    assert all(same_bits(result, results[0]) for result in results)


def test_python_threads_may_share_a_codec(codec):
    def round_trip(seed):
        return codec.decode(codec.encode(X[seed % 7 :], seed))

    with ThreadPoolExecutor(4) as pool:
        assert same_bits(list(pool.map(round_trip, range(64))), list(map(round_trip, range(64))))


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_non_finite_value_is_not_lost(codec, value):
    tensor = X.clone()
    tensor[3, 4] = value
    assert not codec.decode(codec.encode(tensor, 1))[3, 4].isfinite()
