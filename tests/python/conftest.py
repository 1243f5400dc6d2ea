"""What the marks `gpu`, `two_gpus` and `on_cpu` do."""

import pytest
import torch


def pytest_configure(config):
    config.addinivalue_line("markers", "on_cpu: the twin of a `gpu` test, on CPU tensors")
    config.addinivalue_line("markers", "two_gpus: a `gpu` test that is left out if there is one")
    # A file's tests share launches, and each worker that got one of them would repeat its launch.
    if config.getoption("dist", None) == "load":
        config.option.dist = "loadfile"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    on_gpu = [item for item in items if item.get_closest_marker("gpu")]
    # CUDA reads CUDA_VISIBLE_DEVICES once, so this process has to ask before any test hides them.
    if on_gpu and not torch.cuda.is_available():
        for item in on_gpu:
            item.add_marker(pytest.mark.skip(reason="needs a GPU"))
    elif on_gpu and torch.cuda.device_count() == 1:
        left_out = [item for item in on_gpu if item.get_closest_marker("two_gpus")]
        config.hook.pytest_deselected(items=left_out)
        items[:] = [item for item in items if item not in left_out]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Processes that a test starts see the machine's GPUs only if it is marked `gpu`."""
    with pytest.MonkeyPatch.context() as patch:
        if not item.get_closest_marker("gpu"):
            patch.setenv("CUDA_VISIBLE_DEVICES", "")
        return (yield)
