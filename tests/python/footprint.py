"""What this process holds."""

import ctypes
import gc
import os
import sys
import time
from pathlib import Path


class _Mallinfo(ctypes.Structure):
    _fields_ = [
        (name, ctypes.c_size_t)
        for name in (
            *("arena", "ordblks", "smblks", "hblks", "hblkhd"),
            *("usmblks", "fsmblks", "uordblks", "fordblks", "keepcost"),
        )
    ]


_libc = ctypes.CDLL(None)
_libc.mallinfo2.restype = _Mallinfo
_SMALLEST_OBJECT_BYTES = 16


def bytes_in_use():
    """What malloc and Python have handed out. This shows leaks far smaller than a page."""
    gc.collect()
    heap = _libc.mallinfo2()
    return heap.uordblks + heap.hblkhd + _SMALLEST_OBJECT_BYTES * sys.getallocatedblocks()


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def leak_a_little():
    """The least that malloc can lose, which is 32 bytes."""
    _libc.malloc(1)


def threads_and_files(expected=None):
    """A thread stays listed for a moment after it is joined, so this waits for `expected`."""
    deadline = time.monotonic() + 5
    while True:
        counts = [len(os.listdir(f"/proc/self/{kind}")) for kind in ("task", "fd")]
        if expected in (None, counts) or time.monotonic() > deadline:
            return counts
        time.sleep(0.001)
