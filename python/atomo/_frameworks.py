"""What the adapters for training frameworks share."""

import inspect
import os
import warnings
import weakref
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from atomo._compat.frameworks import lightning_step_logger
from atomo._core.settings import canonical_method, parse_method
from atomo._core.state import State
from atomo._core.stats import Stats
from atomo._core.tensorboard import Writer
from atomo._loader import native
from atomo._register import register


class Compression:
    """Atomo's state for a model that a framework wraps, perhaps later, and perhaps many times.

    With `allow_method_change`, a run may resume from another method's checkpoint. The `options` go
    to `atomo.register`.
    """

    _allow_method_change = False  # An earlier release's pickle lacks this.

    def __init__(
        self,
        method: str = native.default_method,
        *,
        allow_method_change: bool = False,
        **options: Any,
    ) -> None:
        parameters = inspect.signature(register).parameters
        valid = [name for name in parameters if name not in ("model", "method")]
        if unknown := sorted(set(options) - set(valid)):
            valid.append("allow_method_change")
            raise ValueError(f"unknown option {unknown[0]!r}; valid are {', '.join(valid)}")
        self.method: str = canonical_method(method)
        # Pickles store these attributes by name.
        self._options = options
        self._allow_method_change = bool(allow_method_change)
        self._state: State | None = None
        self._model: weakref.ref[nn.Module] | None = None
        self._trained: list[weakref.ref[nn.Parameter]] = []
        self._to_load: list[dict[str, Any]] | None = None  # The next `_attach` loads this.

    @property
    def state(self) -> State:
        """What `atomo.register` returned for the model as it was last wrapped."""
        if self._state is None:
            raise RuntimeError(
                "Atomo has compressed nothing in this process: training has not started, is not "
                "distributed, or ran in processes that a launcher spawned"
            )
        return self._state

    def stats(self) -> Stats:
        """This rank's totals, and those of each layer."""
        return self.state.stats()

    def log(self, writer: Writer, step: int | None = None) -> None:
        """Write the statistics since the last call to TensorBoard."""
        self.state.log(writer, step)

    def state_dict(self) -> dict[str, Any]:
        """The state of all ranks, for a checkpoint that rank 0 writes. Every rank calls this."""
        if self._to_load is not None:
            return {"ranks": self._to_load}
        if self._state is None:
            return {}
        own = self._state.state_dict()
        # Only residuals differ between ranks. Another method's may still wait on any of them, and
        # all must decide alike whether to gather.
        may_differ = self._allow_method_change or any(
            parse_method(layer["method"]).feedback for layer in own["layers"].values()
        )
        if not dist.is_initialized() or not may_differ:
            return {"ranks": [own]}
        ranks = [own] * dist.get_world_size() if dist.get_rank() == 0 else None
        dist.gather_object(own, ranks, dst=0)
        return {"ranks": ranks or [own]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from what `state_dict` returned on rank 0."""
        self._load_later(state_dict)
        self._load_now()

    def _figures(self) -> dict[str, float]:
        report = self._state and self._state._report
        return report.figures() if report else {}

    def _load_later(self, state_dict: dict[str, Any]) -> None:
        if not isinstance(state_dict, dict) or set(state_dict) - {"ranks"}:
            raise ValueError(
                f"{type(self).__name__}.load_state_dict takes what its own state_dict returned; "
                "give a state from atomo.register to .state.load_state_dict"
            )
        self._to_load = state_dict.get("ranks")

    def _load_now(self) -> None:
        if self._state is not None and self._to_load is not None:
            saved, self._to_load = self._to_load, None
            self._state.load_state_dict(saved, allow_method_change=self._allow_method_change)

    def _attach(self, model: nn.Module, scaler: object) -> None:
        """Compress the gradients of `model`, as the framework has wrapped it for this run."""
        if not dist.is_initialized():
            warnings.warn(
                "Atomo compresses nothing, because this run is not distributed. Start it on "
                "several ranks, with DDP or FSDP; on the CPU, Accelerate also needs cpu=True, and "
                "Transformers use_cpu=True.",
                stacklevel=3,
            )
            return
        if self._model is None or self._model() is not model:
            trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
            same = [id(known()) for known in self._trained] == list(map(id, trained))
            if same and self._state is not None and self._to_load is None:
                # A new wrapper goes on with the old one's random streams, warm-up and residuals.
                self._to_load = [self._state.state_dict()]
            self._state = register(model, self.method, **{"scaler": scaler, **self._options})
            self._model = weakref.ref(model)
            self._trained = [weakref.ref(parameter) for parameter in trained]
        self._load_now()

    def _write_files(self, folder: str | os.PathLike[str], stem: str) -> None:
        """Add this rank's file to a checkpoint's folder, without waiting for other ranks."""
        if self._state is None:
            return
        os.makedirs(folder, exist_ok=True)
        torch.save(self._state.state_dict(), Path(folder, f"{stem}_rank_{dist.get_rank()}.pt"))
        for rank, path in _rank_files(folder, stem).items():
            if rank >= dist.get_world_size():  # A larger run has left this file behind.
                path.unlink(missing_ok=True)

    def _read_files(self, folder: str | os.PathLike[str], stem: str) -> None:
        # The files are mapped, so that the ranks of a host share one copy of all the residuals.
        self._to_load = [
            torch.load(path, map_location="cpu", weights_only=True, mmap=True)
            for _, path in sorted(_rank_files(folder, stem).items())
        ] or None
        if self._to_load is None:
            warnings.warn(
                f"the checkpoint {folder} holds no state of Atomo's, so none is restored",
                stacklevel=2,
            )

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the settings and no model, as launchers that spawn need."""
        return {**vars(self), "_state": None, "_model": None, "_trained": []}

    def __str__(self) -> str:
        if self._state is None:
            return f"Atomo, {self.method}: nothing compressed in this process"
        return str(self._state)


def log_in_lightning(trainer: Any, figures: Callable[[], dict[str, float]]) -> None:
    """Call this after each batch of training. It asks for the figures only if Lightning logs."""
    if (log := lightning_step_logger(trainer)) is not None:
        # They also go to `trainer.logged_metrics`, whose readers expect tensors.
        as_tensor = partial(torch.tensor, dtype=torch.float64, device="cpu")
        log({key: as_tensor(value) for key, value in figures().items()})


def log_in_transformers(
    log: Callable[..., None],
    figures: Callable[[], dict[str, float]],
    logs: dict[str, float],
    *arguments: Any,
    **keywords: Any,
) -> None:
    """Call a Trainer's `log`, with the figures added if it logs steps of training.

    A callback would come too late for `log_history`, and for the callbacks before it.
    """
    if "loss" in logs:  # An evaluation and the final summary have other keys.
        logs.update(figures())
    log(logs, *arguments, **keywords)


def _rank_files(folder: str | os.PathLike[str], stem: str) -> dict[int, Path]:
    numbered = {
        path.stem.rpartition("_")[2]: path for path in Path(folder).glob(f"{stem}_rank_*.pt")
    }
    return {int(rank): path for rank, path in numbered.items() if rank.isdecimal()}
