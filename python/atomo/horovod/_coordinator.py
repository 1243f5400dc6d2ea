"""The thread that finds which operations all ranks have called, and runs them in one order.

It works in rounds. In each, the ranks all-gather their new calls, and then run the operations that
every rank has now called. A rank with nothing pending starts no round, since nothing could complete
without it. So an idle job sends nothing, and a lone operation costs one round.

Each process set has a coordinator of its own on its members, so it never waits for other ranks.
"""

import itertools
import threading
import time
import weakref
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from atomo._loader import native
from atomo.horovod._handles import CPU, Handle, HorovodInternalError, Signature
from atomo.horovod._matching import Match, MatchTable, key_of
from atomo.horovod._transport import Transport

# A rank with pending operations and no new calls still starts rounds, with pauses in this range.
_SHORTEST_PAUSE_SECONDS = 0.0005
_LONGEST_PAUSE_SECONDS = 0.05
# All ranks must be stuck for this long, in case a thread that has never waited is about to call.
_DEADLOCK_SECONDS = 2.0
_STOP_SECONDS = 2.0


@dataclass
class _Join:
    handle: Handle
    stand_in: Callable[[Signature], Handle]  # This makes a joined rank's part in an operation.
    since: float | None  # This is the time of the call, or None once the ranks have been told.


class Coordinator:
    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self.ranks = transport.ranks
        self._table = MatchTable(self.ranks)
        self._retired = False
        self._pending: dict[str, deque[Handle]] = {}
        self._streams: dict[torch.device, torch.cuda.Stream] = {}
        self._stuck_since: dict[str, float] = {}

        self.shared: dict[int, Any] = {}
        self._numbers = itertools.count()
        self._released: deque[int] = deque()
        self._releases: Counter[int] = Counter()

        # This lock guards the attributes below. It is taken directly, since Ctrl-C could leave it
        # held inside the condition's __enter__. Ctrl-C can also leave a dead waiter on the
        # condition, which would swallow a single notification, so all waiters are always notified.
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._new_calls: list[Handle] = []
        self._named = weakref.WeakValueDictionary[str, Handle]()
        self._join: _Join | None = None
        self._awaited = weakref.WeakKeyDictionary[threading.Thread, Handle]()
        self._closed: str | None = None
        self._thread = threading.Thread(target=self._serve, name="atomo.horovod", daemon=True)
        self._thread.start()

    def submit(self, handle: Handle) -> Handle:
        with self._lock:
            self._require_open(handle)
            if handle.name is not None:
                key = key_of(handle.name, handle.signature)
                if (last := self._named.get(key)) is not None and not last.done.is_set():
                    raise ValueError(f"{key} is already in flight; give this one another name")
                self._named[key] = handle
            self._new_calls.append(handle)
            self._changed.notify_all()
        return handle

    def wait(self, handle: Handle) -> Any:
        with self._lock:
            self._awaited[threading.current_thread()] = handle
        try:
            handle.done.wait()
        finally:
            with self._lock:
                self._awaited[threading.current_thread()] = _NOT_WAITING
        return handle.result()

    def start_join(self, stand_in: Callable[[Signature], Handle]) -> Handle:
        """Answer the others' operations with `stand_in` until all have joined.

        The handle's result is the last rank that did.
        """
        handle = Handle(None, {"operation": "join"}, lambda _, joined: self.ranks[joined[-1]])
        with self._lock:
            self._require_open(handle)
            self._join = _Join(handle, stand_in, time.time())
            self._changed.notify_all()
        return handle

    def share(self, item: object) -> int:
        """Keep something that a joined rank may need, under a number that all ranks agree on.

        Only the coordinator's thread calls this. The item stays until every rank has released it.
        """
        number = next(self._numbers)
        self.shared[number] = item
        return number

    def release(self, number: int) -> None:
        """Drop this rank's claim on a shared item. It takes no lock, so finalisers may call it."""
        self._released.append(number)

    def retire(self, reason: str) -> None:
        """Stop in the same round as the other members, who all call this.

        Unlike `stop`, it leaves alone the reducers of other process sets.
        """

        def close(*_: object) -> None:
            with self._lock:
                self._closed, self._retired = self._closed or reason, True

        try:
            self.wait(self.submit(Handle("", {"operation": "remove_process_set"}, close)))
        except HorovodInternalError:
            self.abandon(reason)
        self._thread.join()
        self.stop()

    def abandon(self, reason: str) -> None:
        """Fail what is pending and all later operations, here and on the other members."""
        with self._lock:
            self._closed = self._closed or reason
            self._changed.notify_all()
        self._transport.interrupt()

    def stop(self) -> None:
        """Run one last round, unless a peer blocks it, and fail all that is still pending."""
        with self._lock:
            self._closed = self._closed or "hvd.shutdown() has been called"
            self._changed.notify_all()
        self._thread.join(_STOP_SECONDS)
        # A thread that woke from Gloo in a finalising interpreter would abort the process.
        while self._thread.is_alive():
            self._transport.interrupt()
            native.drain_workers(failing=True)  # Reducers have connections of their own.
            self._thread.join(_LONGEST_PAUSE_SECONDS)
        # An optimizer may outlive this call and hold the coordinator, so the sockets go now.
        self.shared.clear()
        del self._transport

    def _require_open(self, handle: Handle) -> None:
        if self._closed is not None:
            raise HorovodInternalError(handle.failure(self._closed))

    def _serve(self) -> None:
        torch.set_grad_enabled(False)
        native.set_exact(True)  # The group may be on the "atomo" backend.
        pause = _SHORTEST_PAUSE_SECONDS
        try:
            while (message := self._next_message(pause)) is not None:
                messages = self._transport.all_gather_json(message)
                quiet = not any(other["calls"] or other["joins"] for other in messages)
                self._run_matches(messages)
                self._detect_stalls(messages, quiet)
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS) if quiet else _SHORTEST_PAUSE_SECONDS
                if message["last"] or self._retired:
                    break
        except Exception as error:
            with self._lock:
                self._closed = self._closed or (
                    f"rank {self.ranks[self._transport.rank]} can no longer work with the "
                    f"others, perhaps because one has exited or shut down: {error}"
                )
            self._transport.interrupt()  # Peers then fail at once, and not at their timeout.
        with self._lock:
            self._announce_new_calls()
            self._fail_all(str(self._closed))

    def _next_message(self, pause: float) -> dict[str, Any] | None:
        with self._lock:
            self._changed.wait_for(
                lambda: self._new_calls or self._closed or (self._join and self._join.since),
                pause if self._pending or self._join else None,
            )
            if self._closed and not (self._new_calls or self._pending):
                return None
            joins = None
            if self._join is not None:
                joins, self._join.since = self._join.since, None
            awaited = [handle for thread, handle in self._awaited.items() if _is_alive(thread)]
            return {
                "calls": self._announce_new_calls(),
                "joins": joins,
                "releases": [self._released.popleft() for _ in range(len(self._released))],
                "stuck": bool(awaited) and not any(handle.done.is_set() for handle in awaited),
                "waits": bool(self._pending or self._join),
                "last": self._closed is not None,
                "clock": time.monotonic(),
                "timeout": self._transport.timeout_seconds,
            }

    def _announce_new_calls(self) -> list[Any]:
        calls = []
        for handle in self._new_calls:
            key = key_of(handle.name, handle.signature)
            self._pending.setdefault(key, deque()).append(handle)
            calls.append([key, handle.signature, handle.metadata])
        self._new_calls.clear()
        return calls

    def _run_matches(self, messages: list[Any]) -> None:
        for rank, message in enumerate(messages):
            for call in message["calls"]:
                self._table.add(rank, *call)
        joins = [(m["joins"], rank) for rank, m in enumerate(messages) if m["joins"] is not None]
        self._table.joined += [rank for _, rank in sorted(joins)]
        for match in self._table.take_matches():
            self._run(match)
        for number in itertools.chain.from_iterable(m["releases"] for m in messages):
            self._releases[number] += 1
            if self._releases[number] == self._transport.size:
                del self._releases[number], self.shared[number]
        if len(self._table.joined) == self._transport.size and self._join is not None:
            with self._lock:
                handle, self._join = self._join.handle, None
            handle.run(self._transport, self._table.joined, None)
            self._table.joined.clear()

    def _run(self, match: Match) -> None:
        queue = self._pending.get(match.key)
        if queue is None:
            if match.error is None and self._join is not None:
                self._run_on_its_stream(self._join.stand_in(match.signature), match)
            return
        # The handle stays pending while it runs, so that `_fail_all` reaches it if it raises.
        if match.error is None:
            self._run_on_its_stream(queue[0], match)
        else:
            queue[0].fail(match.error)
        queue.popleft()
        if not queue:
            del self._pending[match.key]

    def _run_on_its_stream(self, handle: Handle, match: Match) -> None:
        if handle.device != CPU and handle.device not in self._streams:
            self._streams[handle.device] = torch.cuda.Stream(handle.device)
        handle.run(self._transport, match.all_metadata, self._streams.get(handle.device))

    def _detect_stalls(self, messages: list[Any], quiet: bool) -> None:
        """Fail everything after a deadlock or a timeout, by rank 0's clock, so all ranks agree.

        A rank whose script hangs with an operation pending still takes part in the rounds, so the
        transport's own timeout never passes.
        """
        clock, timeout = messages[0]["clock"], messages[0]["timeout"]
        for reason, holds, limit in (
            ("every rank waits", all(m["stuck"] for m in messages), _DEADLOCK_SECONDS),
            (f"a rank has waited {timeout:g} s", any(m["waits"] for m in messages), timeout),
        ):
            if not (quiet and holds):
                self._stuck_since.pop(reason, None)
            elif clock - self._stuck_since.setdefault(reason, clock) > limit:
                self._stuck_since.clear()
                with self._lock:
                    self._fail_all(self._table.give_up(reason))
                return

    def _fail_all(self, message: str) -> None:
        for handle in itertools.chain.from_iterable(self._pending.values()):
            handle.fail(message)
        self._pending.clear()
        if self._join is not None:
            self._join.handle.fail(message)
            self._join = None


def _is_alive(thread: threading.Thread) -> bool:
    # Autograd's threads appear as dummy threads, and wait only while backward's caller does.
    return not isinstance(thread, threading._DummyThread) and thread.is_alive()


_NOT_WAITING = Handle(None, {}, lambda *_: None)
_NOT_WAITING.done.set()
