"""A cable that delays its packets: two TUN devices, and a process that passes packets between them.

Many kernels, such as those of cloud sandboxes, come without `tc netem`.
"""

import contextlib
import fcntl
import multiprocessing
import os
import selectors
import struct
import time
from collections import deque
from collections.abc import Iterator

DEVICE = "/dev/net/tun"
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
PACKET_BYTES = 60_000  # Packets this long let Python keep up with a gigabit.


@contextlib.contextmanager
def delaying_cable(names: tuple[str, str], seconds: float) -> Iterator[None]:
    """Make two interfaces. What enters one leaves the other `seconds` later."""
    with contextlib.ExitStack() as cleanup:
        ends = []
        for name in names:
            ends.append(os.open(DEVICE, os.O_RDWR))
            cleanup.callback(os.close, ends[-1])
            request = struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI)
            fcntl.ioctl(ends[-1], _TUNSETIFF, request)
        relay = multiprocessing.get_context("fork").Process(
            target=_relay, args=(*ends, seconds), daemon=True
        )
        relay.start()
        cleanup.callback(relay.join)
        cleanup.callback(relay.kill)
        yield


def _relay(first: int, second: int, seconds: float) -> None:
    selector = selectors.SelectSelector()  # The others round a timeout up to a millisecond.
    selector.register(first, selectors.EVENT_READ, data=second)
    selector.register(second, selectors.EVENT_READ, data=first)
    on_the_way: deque[tuple[float, int, bytes]] = deque()
    while True:
        next_due = on_the_way[0][0] - time.monotonic() if on_the_way else None
        for key, _ in selector.select(next_due):
            on_the_way.append((time.monotonic() + seconds, key.data, os.read(key.fd, PACKET_BYTES)))
        while on_the_way and on_the_way[0][0] <= time.monotonic():
            _, end, packet = on_the_way.popleft()
            with contextlib.suppress(OSError):  # An interface that is not up yet drops its packets.
                os.write(end, packet)
