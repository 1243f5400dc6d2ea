"""Loads the user's model and one batch for it, and explains the usual mistakes."""

import importlib.util
import pkgutil
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from atomo._compat.tensors import leaves_of, map_leaves


class Loaded(NamedTuple):
    model: nn.Module
    loss: Callable[[nn.Module], torch.Tensor]
    """Computes a loss from the model, or from a wrapper of it."""
    batch: str
    """What the batch is, in words."""


def is_function(name: str) -> bool:
    return ":" in name and not Path(name).is_dir()


def load(name: str, shape: list[int] | None, tokens: int | None, device: torch.device) -> Loaded:
    """With `tokens`, a random batch holds whole numbers below that, and otherwise floats."""
    if name.endswith(".py"):
        raise ValueError(f"name the function that returns the model, as in {name}:make_model")
    if tokens is not None and not (is_function(name) and shape):
        raise ValueError("--tokens goes only with --input and a function's model; leave it out")
    if is_function(name):
        model, batch, words, hint = _from_function(name, shape, tokens)
    elif importlib.util.find_spec("transformers") is None:
        raise ValueError(
            f"to load {name!r} as a Hugging Face model, run: pip install transformers\n"
            "A model of your own must be module:function or file.py:function."
        )
    else:
        from atomo._cli.advise import hugging_face  # Transformers is optional, and slow to import.

        model, batch, words = hugging_face.load(name, shape, device)
        hint = "Change --input, or give file.py:function, which returns the model and a batch."
    batch = map_leaves(torch.Tensor, lambda tensor: tensor.to(device), batch)

    def loss(wrapped: nn.Module) -> torch.Tensor:
        try:
            if isinstance(batch, Mapping):
                output = wrapped(**batch)
            else:
                output = wrapped(*batch) if isinstance(batch, tuple) else wrapped(batch)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            raise ValueError(f"the model failed on {words}: {_described(error)}\n{hint}") from error
        return _loss_in(output)

    return Loaded(model.to(device).train(), loss, words)


def _from_function(
    name: str, shape: list[int] | None, tokens: int | None
) -> tuple[nn.Module, Any, str, str]:
    """The model, its batch, that batch in words, and what to try if the model fails on it."""
    function = _find(name)
    try:
        made = function()
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"{name} failed when it was called with no arguments: {_described(error)}"
        ) from error
    model, batch = made if isinstance(made, tuple) and len(made) == 2 else (made, None)
    if not isinstance(model, nn.Module):
        raise ValueError(
            f"{name} must return a model or (model, batch), not {type(model).__name__}"
        )
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise ValueError(f"{name} returned a model with no parameter that requires a gradient")

    embeddings = [own for own in model.modules() if isinstance(own, nn.Embedding | nn.EmbeddingBag)]
    vocabulary = max((own.num_embeddings for own in embeddings), default=0)
    if shape is None:
        if batch is None:
            example = f"2,128 --tokens {vocabulary}" if vocabulary else "8,3,32,32"
            raise ValueError(f"{name} returned no batch; give --input, such as --input {example}")
        hint = "A batch is a tensor, a tuple of arguments or a dict of keywords."
        return model, batch, "the function's batch", hint

    sizes = " x ".join(map(str, shape))
    hint = "--input is the shape of the model's one argument, with the batch's size first."
    if tokens is not None:
        batch, words = torch.randint(tokens, shape), f"{sizes} random tokens below {tokens}"
        if vocabulary:
            hint += f" The model's largest embedding has {vocabulary} rows."
    else:
        batch, words = torch.randn(shape), f"{sizes} random floats"
        if vocabulary:
            hint = (
                "It has an embedding, so it probably wants tokens: give --input ROWS,TOKENS and "
                f"--tokens {vocabulary}."
            )
    return model, batch, words, f"{hint} For any other batch, return (model, batch)."


def _find(name: str) -> Callable[[], Any]:
    source, _, function = name.rpartition(":")
    if not source or not function:
        raise ValueError(f"the model must be module:function or file.py:function, not {name!r}")
    try:
        if source.endswith(".py"):
            sys.path.insert(0, str(Path(source).resolve().parent))
            found = runpy.run_path(source).get(function)
        else:
            sys.path.insert(0, "")
            found = pkgutil.resolve_name(name)
    except SystemExit as error:
        raise ValueError(
            f"{source} exits when it is imported, as a script that reads its arguments does; put "
            "the function in a file of its own"
        ) from error
    except Exception as error:
        raise ValueError(f"cannot load {name}: {_described(error)}") from error
    if isinstance(found, nn.Module):
        return lambda: found
    if not callable(found):
        raise ValueError(f"{source} has no function {function!r}")
    return found  # type: ignore[no-any-return]


def _described(error: BaseException) -> str:
    """The error, and the last line of the user's code that led to it."""
    libraries = tuple(str(Path(own).parent) for own in (torch.__file__, runpy.__file__, __file__))
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith((*libraries, "<"))]
    place = f" (at {own[-1].filename}:{own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def _loss_in(output: Any) -> torch.Tensor:
    if isinstance(output, Mapping) and isinstance(output.get("loss"), torch.Tensor):
        output = output["loss"]
    tensors = [own for own in leaves_of(output) if getattr(own, "requires_grad", False)]
    if not tensors:
        raise ValueError("the model's output holds no tensor that requires a gradient")
    return torch.stack([tensor.abs().float().square().mean() for tensor in tensors]).sum()
