"""Loads a Hugging Face model by its name or folder, with a batch that suits it.

Pretrained weights and real text give gradients like those of fine-tuning. Random ones would not
show the variance that a method has in training.
"""

import contextlib
import os
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
import transformers
from torch import nn

_ROWS, _TOKENS, _IMAGE_SIDE = 2, 128, 224  # These make the batch if the user gives no shape.
_MASKED_SHARE = 0.15
# These are the weights, the gradients, DDP's buckets, and error feedback's two copies.
_COPIES = 5
# A configuration that names no class gets the first of these heads that its kind of model has.
_HEADS = [
    "SEQ_TO_SEQ_CAUSAL_LM",
    "MASKED_LM",
    "CAUSAL_LM",
    "IMAGE_CLASSIFICATION",
    "SEQUENCE_CLASSIFICATION",
]
_USE_A_FUNCTION = "give file.py:function, for a function that returns the model and a batch"


def load(
    name: str, shape: list[int] | None, device: torch.device
) -> tuple[nn.Module, dict[str, torch.Tensor], str]:
    """Return the model, its batch, and what the batch is in words."""
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    has_weights = not Path(name).is_dir() or any(
        file.suffix == ".safetensors" or file.match("pytorch_model*.bin")
        for file in Path(name).iterdir()
    )
    try:
        config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    except Exception as error:  # The hub's client raises many kinds.
        raise ValueError(
            f"cannot load {name!r} as a Hugging Face model's name or folder: {_gist(error)}\n"
            "A model of your own must be module:function or file.py:function."
        ) from error
    config.use_cache = False
    kind, head = _class_of(config)
    if kind.main_input_name == "input_ids" and hasattr(config, "vocab_size"):
        batch, words = _text_batch(name if has_weights else None, config, head, shape)
    elif kind.main_input_name == "pixel_values" and not config.is_encoder_decoder:
        batch, words = _image_batch(config, shape)
    else:
        raise ValueError(f"{kind.__name__} wants more than tokens or images; {_USE_A_FUNCTION}")
    if head in ("IMAGE_CLASSIFICATION", "SEQUENCE_CLASSIFICATION"):
        batch["labels"] = torch.randint(config.num_labels, (len(batch[kind.main_input_name]),))

    try:
        _require_memory(kind, config, device)
        model = kind.from_pretrained(name, config=config) if has_weights else kind(config)
    except Exception as error:  # Each format of weights raises its own kinds.
        raise ValueError(f"cannot load {name!r}: {_gist(error)}") from error
    # Under mixed precision too, the gradients are float32.
    return model.float(), batch, words if has_weights else f"{words}, with random weights"


def _gist(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _class_of(config: Any) -> tuple[Any, str | None]:
    """The model's class, and which of `_HEADS` it has."""
    mappings = {head: getattr(transformers, f"MODEL_FOR_{head}_MAPPING") for head in _HEADS}
    classes = {head: own[type(config)] for head, own in mappings.items() if type(config) in own}
    if config.architectures and hasattr(transformers, config.architectures[0]):
        named = getattr(transformers, config.architectures[0])
        return named, next((head for head, own in classes.items() if own is named), None)
    for head, own in classes.items():
        if isinstance(own, type):
            return own, head
    raise ValueError(f"cannot tell which class a {config.model_type} model has; {_USE_A_FUNCTION}")


def _require_memory(kind: Any, config: Any, device: torch.device) -> None:
    """Refuse a model that cannot fit, before its weights are fetched."""
    with torch.device("meta"):
        count = sum(parameter.numel() for parameter in kind(config).parameters())
    if device.type == "cuda":
        room = torch.cuda.get_device_properties(device).total_memory
    else:
        room = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        room //= int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    if (needed := _COPIES * 4 * count) > room:
        raise ValueError(
            f"a model of {count / 1e9:.3g} billion parameters needs {needed / 1e9:.0f} GB here, "
            f"and a rank has {room / 1e9:.0f} GB. Try a smaller model of its family: its "
            "computing and its bytes both shrink with the parameters, so the advice is similar."
        )


def _text_batch(
    name: str | None, config: Any, head: str | None, shape: list[int] | None
) -> tuple[dict[str, torch.Tensor], str]:
    longest = getattr(config, "max_position_embeddings", None) or 0
    shape = shape or [_ROWS, min(_TOKENS, longest) if longest > 0 else _TOKENS]
    if len(shape) != 2 or 0 < longest < shape[1]:
        limit = f", with rows of at most {longest}" if longest > 0 else ""
        raise ValueError(
            f"this model wants tokens, so --input must be ROWS,TOKENS such as 2,128{limit}, and "
            f"not {','.join(map(str, shape))}"
        )
    count = shape[0] * shape[1]
    text, mask_token = _tokens_of_text(name, count)
    tokens = torch.tensor(text) if text else torch.randint(config.vocab_size, (count,))
    tokens = tokens[torch.arange(count) % len(tokens)].view(shape)
    batch = {"input_ids": tokens}
    if head == "MASKED_LM":
        is_masked = torch.rand(shape) < _MASKED_SHARE
        is_masked[:, -1] = True  # The loss needs at least one.
        batch["input_ids"] = tokens.masked_fill(is_masked, mask_token or 0)
        batch["labels"] = tokens.masked_fill(~is_masked, -100)
    elif config.is_encoder_decoder:
        # The decoder goes on with the text of another row, and predicts each next token.
        targets = tokens.roll(1, 0)
        batch["decoder_input_ids"] = targets.roll(1, 1)
        if head == "SEQ_TO_SEQ_CAUSAL_LM":
            batch["labels"] = targets
    elif head == "CAUSAL_LM":
        batch["labels"] = tokens
    return batch, f"{shape[0]} x {shape[1]} {'tokens of English' if text else 'random tokens'}"


def _tokens_of_text(name: str | None, count: int) -> tuple[list[int], int | None]:
    """Some of Python's manual, and the token that masks. Both are empty without a tokenizer."""
    with contextlib.suppress(OSError, ValueError, TypeError, ImportError):
        if name is not None:
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
            text = " ".join(" ".join(topics.values()).split()[: max(count, 100)])
            tokens = tokenizer(text, add_special_tokens=False)["input_ids"]
            # A folder without a vocabulary may still give a tokenizer, which knows no word.
            if len(set(tokens)) > 2:
                return tokens, tokenizer.mask_token_id
    return [], None


def _image_batch(config: Any, shape: list[int] | None) -> tuple[dict[str, torch.Tensor], str]:
    size = getattr(config, "image_size", _IMAGE_SIDE)
    sides = [size, size] if isinstance(size, int) else size
    usual = [_ROWS, getattr(config, "num_channels", 3), *sides]
    if shape is not None and len(shape) != len(usual):
        raise ValueError(
            f"this model wants images, so --input must be like {','.join(map(str, usual))}, and "
            f"not {','.join(map(str, shape))}"
        )
    shape = shape or usual
    return {"pixel_values": torch.randn(shape)}, f"{' x '.join(map(str, shape))} random pixels"
