"""A flag that one thread sets and others wait for, and that Ctrl-C cannot break."""

import threading


class Latch:
    """Replaces threading.Event, whose `set` hangs if a KeyboardInterrupt has left it locked."""

    def __init__(self) -> None:
        self._is_set = False
        self._closed = threading.Lock()
        self._closed.acquire()

    def is_set(self) -> bool:
        return self._is_set

    def set(self) -> None:
        if not self._is_set:
            self._is_set = True
            self._closed.release()

    def wait(self) -> None:
        if not self._is_set:
            with self._closed:
                pass
