"""The format of `state_dict`, which docs/checkpoints.md describes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch

from atomo._checks import check_unsigned
from atomo._settings import parse_method

VERSION = 1

Kept = tuple[torch.Tensor, torch.Tensor, float]
"""The residual, the warm start and the loss scale. torch.distributed.checkpoint stores a tuple
whole, and so loads one whose sizes have changed with the number of ranks."""


class Layer(NamedTuple):
    shape: list[int]
    method: str
    step: int
    chosen: str
    kept: Kept | None


def write(seed: int, layers: Mapping[str, Layer], rank: int, ranks: int) -> dict[str, Any]:
    entries: dict[str, dict[str, Any]] = {}
    for name, layer in layers.items():
        entry = entries[name] = layer._asdict()
        del entry["kept"]
        if parse_method(layer.method).feedback:
            # torch.distributed.checkpoint keeps one copy of a key that several ranks have.
            entry["kept"] = {str(rank): layer.kept or ()}
    return {"version": VERSION, "seed": seed, "ranks": ranks, "names": [*layers], "layers": entries}


def read(
    saved: object, own: Mapping[str, Layer], rank: int, ranks: int, sharded: bool
) -> tuple[int, dict[str, Layer]]:
    """The seed and the layers, once all of them are known to fit `own`.

    The size of a `sharded` model's residuals depends on the number of ranks.
    """
    parts: list[Any] = list(saved) if isinstance(saved, list | tuple) and saved else [saved]
    first = parts[0]
    for part in parts:
        _check_outline(part, own)
    same_ranks = first["ranks"] == ranks
    layers = {}
    for name, layer in own.items():
        entries = [part["layers"][name] for part in parts]
        step, chosen = _check_layer(name, entries[0], layer)
        kept = {
            owner: _check_kept(name, value)
            for entry in entries
            for owner, value in _mapping(f"{name}'s 'kept'", entry.get("kept", {})).items()
        }
        for residual, _, _ in filter(None, kept.values()):
            if not sharded and len(residual) not in (0, math.prod(layer.shape)):
                raise ValueError(
                    f"the saved residual of {name} has {len(residual)} entries, and the "
                    f"parameter {math.prod(layer.shape)}"
                )
        if same_ranks or len(kept) != first["ranks"]:
            mine = kept.get(str(rank))
        else:
            mine = _shared_out([*kept.values()])
        layers[name] = layer._replace(step=step, chosen=chosen, kept=mine)
    return check_unsigned("the saved seed", first["seed"]), layers


def _mapping(what: str, value: object, *keys: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{what} must be a dict from Atomo's state_dict(), not {type(value)}")
    if missing := [key for key in keys if key not in value]:
        raise ValueError(f"{what} lacks {missing}, so it is not from Atomo's state_dict()")
    return value


def _check_outline(saved: object, own: Mapping[str, Layer]) -> None:
    version = _mapping("the saved state", saved, "version")["version"]
    if type(version) is not int or version != VERSION:
        raise ValueError(
            f"the saved state has format version {version!r}, and this Atomo reads {VERSION}"
        )
    saved = _mapping("the saved state", saved, "seed", "ranks", "names", "layers")
    check_unsigned("the saved number of ranks", saved["ranks"])
    layers = _mapping("its 'layers'", saved["layers"])
    # torch.distributed.checkpoint fills in only the layers that it is asked for, but all names.
    names = saved["names"]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"the saved state's 'names' must be a list of strings, not {type(names)}")
    extra = [name for name in dict.fromkeys([*names, *layers]) if name not in own]
    missing = [name for name in own if name not in layers]
    if extra or missing:
        raise ValueError(
            f"the saved state is for another model: only it has {_some(extra)}, and only this "
            f"model has {_some(missing)}"
        )
    for name in own:
        _mapping(f"the saved layer {name}", layers[name], "shape", "method", "step", "chosen")


def _some(names: Sequence[str]) -> str:
    if len(names) > 5:
        return f"{list(names[:5])} and {len(names) - 5} more"
    return str(list(names)) if names else "no parameter"


def _check_layer(name: str, entry: Mapping[str, Any], own: Layer) -> tuple[int, str]:
    if not isinstance(entry["shape"], list) or entry["shape"] != own.shape:
        raise ValueError(
            f"the saved state is for another model: {name} has shape {entry['shape']} there, and "
            f"{own.shape} here"
        )
    if not parse_method(entry["method"]).codes_like(parse_method(own.method)):
        raise ValueError(
            f"the saved state is for another method: {name} has {entry['method']!r} there, and "
            f"{own.method!r} here. To change methods, load no state."
        )
    chosen = entry["chosen"]
    chosen = "" if isinstance(chosen, str) and not chosen else str(parse_method(chosen))
    return check_unsigned(f"the saved step of {name}", entry["step"]), chosen


def _check_kept(name: str, kept: object) -> Kept | None:
    match kept:
        case ():
            return None
        case (torch.Tensor() as residual, torch.Tensor() as warm, float() as scale) if (
            residual.dtype in (torch.float32, torch.float64)
            and warm.dtype == torch.float32
            and 0 < scale < math.inf
            and all(t.layout == torch.strided and t.isfinite().all() for t in (residual, warm))
        ):
            return _plain(residual), _plain(warm), scale
    raise ValueError(
        f"the saved residual of {name} is damaged; a valid one is two finite floating-point "
        "tensors and a positive scale"
    )


def _plain(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.detach().cpu().flatten().contiguous()


def _shared_out(of_ranks: list[Kept | None]) -> Kept | None:
    """Only the mean of the residuals matters, so any number of ranks can start from that."""
    known = [kept for kept in of_ranks if kept is not None]
    if not known or any(kept[0].shape != known[0][0].shape for kept in known):
        return None
    residual, warm, scale = known[0]
    mean = torch.zeros_like(residual)
    for values, _, own_scale in known:
        mean.add_(values, alpha=scale / own_scale / len(of_ranks))
    return mean, warm, scale
