"""The format of `state_dict`, which docs/checkpoints.md describes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from atomo._core.checks import brief, check_tensor, check_unsigned
from atomo._core.settings import is_auto, parse_method
from atomo._loader import native

VERSION = 1

_LARGEST_WARM_ENTRY = 2  # A warm start holds unit vectors. A huge one would overflow at every step.

Feedback = tuple[torch.Tensor, torch.Tensor, float]
"""Error feedback's residual, warm start and loss scale. It is a tuple because
torch.distributed.checkpoint stores a tuple whole, and so can load one whose sizes have changed."""


class Layer(NamedTuple):
    shape: list[int]
    method: str
    step: int
    chosen: str
    kept: Feedback | None


def write(seed: int, layers: Mapping[str, Layer], rank: int, ranks: int) -> dict[str, Any]:
    entries: dict[str, dict[str, Any]] = {}
    for name, layer in layers.items():
        entry = entries[name] = layer._asdict()
        del entry["kept"]
        if parse_method(layer.method).feedback:
            # Each rank has its own key, since torch.distributed.checkpoint keeps one copy of each.
            entry["kept"] = {str(rank): layer.kept or ()}
    return {"version": VERSION, "seed": seed, "ranks": ranks, "names": [*layers], "layers": entries}


def read(
    saved: object, own: Mapping[str, Layer], rank: int, ranks: int, sharded: bool
) -> tuple[int, dict[str, Layer]]:
    """Check a saved state against the model's `own` layers, and return its seed and layers.

    The size of a `sharded` model's residuals depends on the number of ranks.
    """
    parts: list[Any] = list(saved) if isinstance(saved, list | tuple) and saved else [saved]
    for part in parts:
        _check_structure(part, own)
    seed = check_unsigned("the saved seed", parts[rank if len(parts) == ranks else 0]["seed"])
    saved_ranks = check_unsigned("the saved number of ranks", parts[0]["ranks"])
    layers = {}
    for name, layer in own.items():
        entries = [part["layers"][name] for part in parts]
        (step, chosen), *_ = [_check_layer(name, entry, layer) for entry in entries]
        size = None if sharded else math.prod(layer.shape)
        kept = {
            _check_owner(name, owner): _check_feedback(name, value, size)
            for entry in entries
            for owner, value in _mapping(
                f"the saved 'kept' of {name}", entry.get("kept", {})
            ).items()
        }
        if saved_ranks == ranks or len(kept) != saved_ranks:
            mine = kept.get(str(rank))
        else:
            mine = _mean_feedback([*kept.values()])
        layers[name] = layer._replace(step=step, chosen=chosen, kept=mine)
    return seed, layers


def _mapping(what: str, value: object, *keys: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{what} must be a dict from Atomo's state_dict(), not {type(value)}")
    if missing := [key for key in keys if key not in value]:
        raise ValueError(f"{what} lacks {missing}, so it is not from Atomo's state_dict()")
    return value


def _check_structure(saved: object, own: Mapping[str, Layer]) -> None:
    version = _mapping("the saved state", saved, "version")["version"]
    if type(version) is not int or version != VERSION:
        raise ValueError(
            f"the saved state has format version {brief(version)}, and this Atomo reads {VERSION}"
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


def _check_layer(name: str, entry: Mapping[str, Any], own: Layer) -> tuple[int, str]:
    shape = entry["shape"]
    if not isinstance(shape, list) or any(type(n) is not int for n in shape) or shape != own.shape:
        raise ValueError(
            f"the saved state is for another model: {name} has shape {brief(shape)} there, and "
            f"{own.shape} here"
        )
    if not _method(name, entry["method"]).codes_like(parse_method(own.method)):
        raise ValueError(
            f"the saved state is for another method: {name} has {brief(entry['method'])} there, "
            f"and {own.method!r} here. To change methods, load no state."
        )
    step = check_unsigned(f"the saved step of {name}", entry["step"])
    if isinstance(entry["chosen"], str) and not entry["chosen"]:
        return step, ""
    chosen = _method(name, entry["chosen"])
    if not is_auto(own.method) or is_auto(str(chosen)) or chosen.feedback:
        raise ValueError(
            f"the saved choice for {name} is '{chosen}'; a valid one is made by auto, and is "
            "another method, without feedback"
        )
    return step, str(chosen)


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
