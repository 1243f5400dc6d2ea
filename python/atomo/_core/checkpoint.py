"""The format of `state_dict`, which docs/reference/checkpoints.md describes."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from atomo._core.checks import brief, check_tensor, check_unsigned
from atomo._core.memory_order import MemoryOrder
from atomo._core.settings import is_auto, parse_method
from atomo._loader import native

VERSION = 2
_IN_MEMORY_ORDER = 1  # This version differs only in the order of a residual's entries.

_LARGEST_WARM_ENTRY = 2  # A warm start holds unit vectors. A huge one would overflow at every step.

Feedback = tuple[torch.Tensor, torch.Tensor, float]
"""Error feedback's residual, warm start and loss scale. It is a tuple because
torch.distributed.checkpoint stores a tuple whole, and so can load one whose sizes have changed."""


class Layer(NamedTuple):
    """A layer as a session has it."""

    shape: list[int]
    method: str
    step: int
    chosen: str
    kept: Feedback | None
    order: MemoryOrder | None = None


class Loaded(NamedTuple):
    seed: int
    layers: dict[str, Layer]
    loss: str = ""  # This says which residuals could not be restored, if any.

    def warn_of_loss(self) -> None:
        """Call this from a state's `_load`, so that the warning names the user's line."""
        if self.loss:
            warnings.warn(
                f"{self.loss}. A residual is the part of recent gradients that has yet to be sent.",
                stacklevel=4,
            )


def write(seed: int, layers: Mapping[str, Layer], rank: int, ranks: int) -> dict[str, Any]:
    entries: dict[str, dict[str, Any]] = {}
    for name, layer in layers.items():
        entry = entries[name] = layer._asdict()
        del entry["kept"], entry["order"]
        # A method without feedback holds an earlier method's residual until its first step.
        if parse_method(layer.method).feedback or layer.kept:
            # Each rank has its own key, since torch.distributed.checkpoint keeps one copy of each.
            entry["kept"] = {str(rank): _by_indices(layer.kept, layer.order, layer.method) or ()}
    return {"version": VERSION, "seed": seed, "ranks": ranks, "names": [*layers], "layers": entries}


def read(
    saved: object,
    own: Mapping[str, Layer],
    rank: int,
    ranks: int,
    sharded: bool,
    allow_method_change: bool = False,
) -> Loaded:
    """Check a saved state against the model's `own` layers, and return what this rank takes of it.

    The size of a `sharded` model's residuals depends on the number of ranks.
    """
    parts: list[Any] = list(saved) if isinstance(saved, list | tuple) and saved else [saved]
    for part in parts:
        _check_structure(part, own)
    seed = check_unsigned("the saved seed", parts[rank if len(parts) == ranks else 0]["seed"])
    saved_ranks = check_unsigned("the saved number of ranks", parts[0]["ranks"])
    layers, lacking = {}, []
    for name, layer in own.items():
        entries = [part["layers"][name] for part in parts]
        (method, step, chosen), *_ = [
            _check_layer(name, entry, layer, allow_method_change) for entry in entries
        ]
        kept = _residuals_by_rank(name, parts, layer, sharded)
        has_all = len(kept) == saved_ranks and all(str(own) in kept for own in range(len(kept)))
        if saved_ranks != ranks and has_all:
            mine = _mean_feedback([*kept.values()])
        else:
            mine = kept.get(str(rank))
            # A method without feedback has residuals only while an earlier method's wait.
            had_residuals = method.feedback or (kept and len(parts) != saved_ranks)
            if had_residuals and step and (saved_ranks != ranks or str(rank) not in kept):
                lacking.append(name)
        if not method.codes_like(parse_method(layer.method)):
            chosen = ""
            mine = mine and (mine[0], mine[1][:0], mine[2])
        if mine and layer.order and layer.order.applies_to(layer.method):
            mine = layer.order.to_memory(mine[0]), *mine[1:]
        layers[name] = layer._replace(step=step, chosen=chosen, kept=mine)
    loss = _describe_loss(lacking, rank, ranks, saved_ranks)
    if not loss and parts[0]["version"] == _IN_MEMORY_ORDER:
        loss = _describe_unknown_order(layers)
    return Loaded(seed, layers, loss)


def _describe_unknown_order(layers: Mapping[str, Layer]) -> str:
    """The release that wrote version 1 reordered whole buckets, and did not save which."""
    in_memory_order = {
        name: layer.order.applies_to(layer.method)
        for name, layer in layers.items()
        if layer.order and not layer.order.for_all_methods
    }
    doubtful = [name for name, applies in in_memory_order.items() if applies and layers[name].kept]
    if not doubtful or all(in_memory_order.values()):
        return ""
    return (
        f"the saved state has format version 1, so the residuals of {_abridged(doubtful)} may be "
        "in another order, if they shared a bucket with a layer whose method needs its shape"
    )


def _describe_loss(names: Sequence[str], rank: int, ranks: int, saved_ranks: int) -> str:
    if not names:
        return ""
    if saved_ranks == ranks:
        return (
            f"the saved state lacks rank {rank}'s residuals of {_abridged(names)}, so they start "
            "at zero; save and load the state of every rank"
        )
    return (
        f"the saved state is from {saved_ranks} ranks, and lacks the residuals of some of them for "
        f"{_abridged(names)}, so rank {rank} of {ranks} keeps only what was saved under its own "
        "number; load a list of the states of all the old ranks"
    )


def _residuals_by_rank(
    name: str, parts: Sequence[Mapping[str, Any]], own: Layer, sharded: bool
) -> dict[str, Feedback | None]:
    """The layer's saved residuals, with their entries in the order of their indices."""
    found = {}
    for part in parts:
        entry = part["layers"][name]
        for owner, value in _mapping(f"the saved 'kept' of {name}", entry.get("kept", {})).items():
            kept = _check_feedback(name, value, None if sharded else math.prod(own.shape))
            if part["version"] == _IN_MEMORY_ORDER:  # It does not say which, so it is this model's.
                kept = _by_indices(kept, own.order, entry["method"])
            found[_check_owner(name, owner)] = kept
    return found


def _by_indices(kept: Feedback | None, order: MemoryOrder | None, method: str) -> Feedback | None:
    if kept and order and order.applies_to(method):
        return order.to_indices(kept[0]), *kept[1:]
    return kept


def _mapping(what: str, value: object, *keys: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{what} must be a dict from Atomo's state_dict(), not {type(value)}")
    if missing := [key for key in keys if key not in value]:
        raise ValueError(f"{what} lacks {missing}, so it is not from Atomo's state_dict()")
    return value


def _check_structure(saved: object, own: Mapping[str, Layer]) -> None:
    version = _mapping("the saved state", saved, "version")["version"]
    if type(version) is not int or not 1 <= version <= VERSION:
        raise ValueError(
            f"the saved state has format version {brief(version)}, and this Atomo reads 1 to "
            f"{VERSION}"
        )
    saved = _mapping("the saved state", saved, "seed", "ranks", "names", "layers")
    layers = _mapping("the saved state's 'layers'", saved["layers"])
    # torch.distributed.checkpoint fills in only the layers that it is asked for, but all names.
    names = saved["names"]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"the saved state's 'names' must be a list of strings, not {type(names)}")
    extra = [name for name in dict.fromkeys([*names, *layers]) if name not in own]
    missing = [name for name in own if name not in layers]
    if extra or missing:
        raise ValueError(
            f"the saved state is for another model: only it has {_abridged(extra)}, and only this "
            f"model has {_abridged(missing)}"
        )
    for name in own:
        _mapping(f"the saved layer {name}", layers[name], "shape", "method", "step", "chosen")


def _abridged(names: Sequence[str]) -> str:
    if len(names) > 5:
        return f"{brief(list(names[:5]))} and {len(names) - 5} more"
    return brief(list(names)) if names else "no parameter"


def _check_layer(
    name: str, entry: Mapping[str, Any], own: Layer, allow_method_change: bool
) -> tuple[native.Method, int, str]:
    """The saved method, step count and choice."""
    shape = entry["shape"]
    if not isinstance(shape, list) or any(type(n) is not int for n in shape) or shape != own.shape:
        raise ValueError(
            f"the saved state is for another model: {name} has shape {brief(shape)} there, and "
            f"{own.shape} here"
        )
    method = _method(name, entry["method"])
    if not (allow_method_change or method.codes_like(parse_method(own.method))):
        raise ValueError(
            f"the saved state is for another method: {name} has {brief(entry['method'])} there, "
            f"and {own.method!r} here. To go on with another method, pass "
            "allow_method_change=True to load_state_dict, or to a framework's register or callback."
        )
    step = check_unsigned(f"the saved step of {name}", entry["step"])
    if isinstance(entry["chosen"], str) and not entry["chosen"]:
        return method, step, ""
    chosen = _method(name, entry["chosen"])
    if not is_auto(str(method)) or is_auto(str(chosen)) or chosen.feedback:
        raise ValueError(
            f"the saved choice for {name} is '{chosen}'; a valid one is made by auto, and is "
            "another method, without feedback"
        )
    return method, step, str(chosen)


def _method(name: str, text: object) -> native.Method:
    try:
        return parse_method(text)
    except ValueError as error:
        raise ValueError(f"the saved layer {name} is damaged: {error}") from None


def _check_owner(name: str, owner: object) -> str:
    if isinstance(owner, str) and owner.isascii() and owner.isdigit():
        return owner
    raise ValueError(
        f"the saved residual of {name} is under the key {brief(owner)}; a valid one is a rank as a "
        "string, such as '0'"
    )


def _check_feedback(name: str, kept: object, size: int | None) -> Feedback | None:
    match kept:
        case ():
            return None
        case (torch.Tensor() as residual, torch.Tensor() as warm, float() as scale) if (
            residual.dtype in (torch.float32, torch.float64)
            and warm.dtype == torch.float32
            and 0 < torch.tensor(scale, dtype=torch.float32, device="cpu") < math.inf
            and all(_holds_values(f"the saved residual of {name}", t) for t in (residual, warm))
        ):
            if size is not None and residual.numel() not in (0, size):
                raise ValueError(
                    f"the saved residual of {name} has {residual.numel()} entries, and the "
                    f"parameter {size}"
                )
            residual, warm = _plain(residual), _plain(warm)
            if residual.isfinite().all() and (warm.abs() <= _LARGEST_WARM_ENTRY).all():
                return residual, warm, scale
    raise ValueError(
        f"the saved residual of {name} is damaged; a valid one is a finite floating-point tensor, "
        "a float32 tensor of unit vectors, and a positive scale within float32's range"
    )


def _holds_values(what: str, tensor: torch.Tensor) -> bool:
    """Whether storage backs every entry. A small file can hold an expanded view of any size."""
    return (
        check_tensor(what, tensor).layout == torch.strided
        and not tensor.is_meta
        and tensor.numel() * tensor.element_size() <= tensor.untyped_storage().nbytes()
    )


def _plain(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach().cpu().resolve_neg().flatten().contiguous()


def _mean_feedback(of_ranks: list[Feedback | None]) -> Feedback | None:
    """Only the mean of the residuals matters, so any number of ranks can start from that."""
    known = [kept for kept in of_ranks if kept is not None]
    if len({(kept[0].shape, kept[0].dtype) for kept in known}) != 1:
        return None
    # Rescaling to the smallest of the loss scales makes no residual larger, so none overflows.
    residual, warm, scale = min(known, key=lambda kept: kept[2])
    mean = torch.zeros_like(residual)
    for values, _, rank_scale in known:
        mean.add_(values, alpha=scale / rank_scale / len(of_ranks))
    limit = torch.finfo(mean.dtype).max
    return mean.clamp_(-limit, limit), warm, scale
