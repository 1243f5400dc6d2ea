"""Gives each stage of the check a deadline, and an explanation in case it fails.

A call of the store, Gloo or NCCL can block for many minutes, and ignores Ctrl-C. So the stages run
on a thread of their own, and the main thread ends the process when one of them fails or is late.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from typing import NoReturn

# A launcher ends all ranks once one has left, and the store goes with rank 0. A rank that has
# failed stays for so long, so that the others can say what they saw.
_SECONDS_TO_LINGER = 1.0


class Watch:
    def __init__(self, rank: int, gives_causes: bool, timeout: float) -> None:
        self.timeout = timeout
        """The seconds that a stage may take, unless it asks for others."""
        self._rank, self._gives_causes = rank, gives_causes
        self.begin("it could not start")

    def begin(self, problem: str, causes: Sequence[str] = (), seconds: float | None = None) -> None:
        """Start a stage. `problem` says what is wrong if the next one is never reached."""
        self._seconds = seconds or self.timeout
        self.explain(problem, causes)
        self.note_progress()

    def explain(self, problem: str, causes: Sequence[str] = ()) -> None:
        """Replace the stage's explanation, and keep its deadline."""
        self._explanation = problem, causes

    def note_progress(self) -> None:
        self._deadline = time.monotonic() + self._seconds

    def run(self, stages: Callable[[], int]) -> int:
        """Return what `stages` does. If it fails, say why and end the process."""
        outcome = Future[int]()

        def work() -> None:
            try:
                outcome.set_result(stages())
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        try:
            while not wait([outcome], 0.1).done:
                if time.monotonic() > self._deadline:
                    hint = "; --timeout allows more" if self._seconds >= self.timeout else ""
                    self._fail(f"It waited {self._seconds:g} s{hint}.")
            return outcome.result()
        except KeyboardInterrupt:
            _leave(130, "", 0)
        except ValueError as error:
            _leave(2, f"atomo link: {error}\n")
        except (RuntimeError, OSError) as error:
            self._fail(first_line(error))

    def _fail(self, detail: str) -> NoReturn:
        problem, causes = self._explanation
        lines = [f"atomo link failed on rank {self._rank}: {problem}.", detail]
        lines += [f"  - {cause}" for cause in causes if self._gives_causes]
        _leave(1, "".join(f"{line}\n" for line in lines if line))


def first_line(error: Exception) -> str:
    """Torch's errors go on with a C++ backtrace."""
    return str(error).partition("\n")[0]


def _leave(status: int, message: str, linger: float = _SECONDS_TO_LINGER) -> NoReturn:
    """A usual exit would wait for connections that are stuck."""
    sys.stdout.flush()
    print(message, end="", file=sys.stderr, flush=True)
    time.sleep(linger)
    os._exit(status)
