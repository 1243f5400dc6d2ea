"""The "atomo" backend of torch.distributed: its settings, and how a group's ranks set it up."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from atomo._compat.backend_names import answer_for
from atomo._compat.callers import untraced
from atomo._compat.distributed import (
    backends_of,
    forbid_splits_with,
    live_groups,
    make_nccl,
    nccl_request,
    without_debug_wrapper,
)
from atomo._core import report
from atomo._core.hosts import host_report
from atomo._core.lines import Subject
from atomo._core.seeds import derive_seed
from atomo._core.settings import canonical_method
from atomo._core.stats import Source, Stats, stats_of
from atomo._dist import accumulation
from atomo._dist.groups import (
    check_group,
    new_threads_block_sigpipe,
    private_gloo,
    resolve_group,
)
from atomo._dist.origin import (
    judge_callbacks_where_attached,
    origin_finder,
    stay_quiet,
    warn_of_unknown_origin,
)
from atomo._dist.rendezvous import rendezvous
from atomo._loader import native

NAME = "atomo"
_DEFAULT_MIN_BYTES = 64 * 1024
_SCOPES = ("warn", "backward", "anywhere", "compiled")


class _Environment(NamedTuple):
    method: str
    min_bytes: int
    scope: str


_environment: _Environment | None = None  # The first group reads the variables for all.


@functools.cache
def register_backend() -> None:
    """Make the name known to `init_process_group`, once."""
    dist.Backend.register_backend(NAME, _create, extended_api=True, devices=["cpu", "cuda"])
    forbid_splits_with(NAME)


@contextlib.contextmanager
def exact() -> Iterator[None]:
    """The backend compresses nothing that this thread starts inside, a backward pass included.

    All ranks must make the same calls inside it.
    """
    before = native.set_exact(True)
    try:
        yield
    finally:
        native.set_exact(before)


def backend_stats(group: dist.ProcessGroup | None = None) -> Stats:
    """What the group's backend has compressed on this rank. Each size of tensor is a layer."""
    group = resolve_group(check_group(group))
    if not (sessions := _sessions_of(group)):
        raise ValueError(
            f"the process group's backend is {group.name()}; backend_stats needs one from "
            f'init_process_group("{NAME}")'
        )
    return stats_of(Source(session, group.size()) for session in sessions)


def _sessions_of(group: dist.ProcessGroup) -> list[native.Session]:
    return [
        outer.session(torch.device(kind))
        for kind, backend in backends_of(group).items()
        if isinstance(outer := without_debug_wrapper(backend), native.Backend)
    ]


@untraced
def _hear(session_id: int) -> int | None:
    """The listener of a backend's session. Its group is made after it, and so is looked up."""
    for group in [] if report.is_heard(session_id) else live_groups():
        for session in _sessions_of(group):
            if session.id == session_id and _environment is not None:
                exact = f"sums under {_environment.min_bytes:,} bytes", "all other collectives"
                subject = Subject(
                    "the backend's sums", group.size(), has_steps=False, also_exact=exact
                )
                report.Report(subject, [Source(session, group.size())]).speak_during(group)
    return report.hear(session_id)


def _create(request: Any, options: Any) -> native.Backend:
    if getattr(request, "enable_reconfigure", False):
        raise ValueError(
            f'the "{NAME}" backend cannot change its ranks in place, as enable_reconfigure asks; '
            "destroy the group and make another"
        )
    return _join(
        request.store,
        request.group_rank,
        request.group_size,
        request.timeout,
        request.group_id,
        make_nccl(request, options) if _has_gpu() else None,
    )


def _has_gpu() -> bool:
    return dist.is_nccl_available() and torch.cuda.is_available()


def _join(
    store: dist.Store, rank: int, size: int, timeout: timedelta, name: str, nccl: Any
) -> native.Backend:
    """Connect one rank of a new group. The C++ backend calls this too, when a group is split."""
    global _environment
    if (
        nccl is None and _has_gpu()
    ):  # The parent's NCCL backend had not connected, and was not split.
        nccl = make_nccl(
            nccl_request(dist.PrefixStore("nccl", store), rank, size, timeout, name), None
        )
    try:
        environment = _environment or _read_environment()
    except ValueError as error:
        # A rank with bad settings still takes part, or the others would wait for it.
        with contextlib.suppress(RuntimeError):
            rendezvous(store, rank, size, timeout, [f"an error ({error})"])
        raise
    text = f"ATOMO_METHOD={environment.method} and ATOMO_MIN_BYTES={environment.min_bytes}"
    settings = [text, f"ATOMO_SCOPE={environment.scope}"]
    # The parts of one split may share a name, but not a rank.
    world_rank = dist.get_rank() if dist.is_initialized() else 0
    is_subgroup = dist.is_initialized() and size < dist.get_world_size()
    identity = f"{name} {world_rank}" if world_rank else name
    fresh, identity_on_rank_0 = rendezvous(store, rank, size, timeout, settings, identity)
    _environment = environment
    answer_for(NAME)
    judge_callbacks_where_attached()
    with new_threads_block_sigpipe():
        gloo = dist.ProcessGroupGloo(dist.PrefixStore("exact", fresh), rank, size, timeout)
    private = private_gloo(fresh, rank, size, timeout)
    backend = native.Backend(
        store,
        gloo,
        private,
        nccl,
        environment.method,
        environment.min_bytes,
        environment.scope == "backward",
        derive_seed(identity_on_rank_0),
        host_report(rank, size),
        _join,
        origin_finder(environment.scope == "compiled", is_subgroup),
        warn_of_unknown_origin if environment.scope == "warn" else stay_quiet,
    )
    for kind in ("cpu", "cuda") if rank == 0 else ():
        backend.session(torch.device(kind)).listen(0, _hear)
    accumulation.watch_ddp(backend, dist.PrefixStore("accumulation", fresh))
    return backend


def _read_environment() -> _Environment:
    text = os.environ.get("ATOMO_METHOD") or native.default_method
    try:
        method = canonical_method(text)
    except ValueError as error:
        raise ValueError(f"ATOMO_METHOD is not valid: {error}") from None
    text = os.environ.get("ATOMO_MIN_BYTES") or str(_DEFAULT_MIN_BYTES)
    if not re.fullmatch(r"[0-9]{1,19}", text.strip()):
        raise ValueError(
            f"ATOMO_MIN_BYTES must be a whole number of bytes, such as {_DEFAULT_MIN_BYTES}, "
            f"not {text!r}"
        )
    scope = os.environ.get("ATOMO_SCOPE") or _SCOPES[0]
    if scope.strip().lower() not in _SCOPES:
        raise ValueError(f"ATOMO_SCOPE must be one of {', '.join(_SCOPES)}, not {scope!r}")
    return _Environment(method, int(text), scope.strip().lower())
