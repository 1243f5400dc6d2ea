"""A worker's device, clock and way to report. All that differs between GPU and CPU is here."""

import contextlib
import ctypes
import itertools
import json
import re
import statistics
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
import torch.distributed as dist

import launcher
from gpu_report import ROW_MARK
from gpu_report.record import Row


@contextlib.contextmanager
def joined() -> Iterator[torch.device]:
    yield launcher.join(cuda=sys.argv[1] == "cuda")
    dist.destroy_process_group()


def report(row: Row) -> None:
    if dist.get_rank() == 0:
        sys.stdout.write(f"{ROW_MARK}{json.dumps(row)}\n")
        sys.stdout.flush()


@contextlib.contextmanager
def reported(**labels: str) -> Iterator[Row]:
    """Reports the row that the block fills. On a single rank, an error spoils only that row."""
    row: Row = {**labels}
    try:
        yield row
    except Exception as error:
        traceback.print_exc()
        row["problem"] = f"{type(error).__name__}: {error}"
    report(row)


def wait_for(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def median_ms(device: torch.device, work: Callable[[], object], repeats: int) -> float:
    """On a GPU the time is taken between events, and the host does not wait between the calls."""
    if device.type == "cuda":
        events = [torch.cuda.Event(enable_timing=True) for _ in range(repeats + 1)]
        events[0].record()
        for event in events[1:]:
            work()
            event.record()
        events[-1].synchronize()
        return float(statistics.median(a.elapsed_time(b) for a, b in itertools.pairwise(events)))
    times = [time.perf_counter()]
    for _ in range(repeats):
        work()
        times.append(time.perf_counter())
    return 1e3 * statistics.median(b - a for a, b in itertools.pairwise(times))


def reset_peak_memory(device: torch.device) -> None:
    """Brings the peak down to the memory that is now in use."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    else:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory_mb(device: torch.device) -> float:
    """Of torch's allocator on a GPU, which the hook uses too, and of the process on a CPU."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 / 1e6
