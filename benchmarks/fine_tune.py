"""Fine-tune distilgpt2 through the Transformers Trainer, and compare steps and held-out losses.

Run directly (as root), it joins two CPU ranks by a shaped link. Under torchrun it uses the ranks
and the network that it is given. The text is Python's language reference, which ships with Python.
"""

import argparse
import os
import statistics
import tempfile
import time
from dataclasses import dataclass
from pydoc_data.topics import topics

import torch
import torch.distributed as dist
import transformers
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks

import atomo.transformers
import launcher
from hooks import verify_ranks_agree
from report import print_machine, print_table

PLAIN, FP16 = "plain DDP", "fp16 hook"
WARM_UP_STEPS = 2  # Untimed: DDP rebuilds its buckets in the second.
HELD_OUT_ROWS = 32
MOST_LOSS_OVER_PLAIN, LEAST_FALL = 0.01, 0.05


@dataclass(frozen=True)
class Result:
    step_seconds: float
    loss: float
    ratio: float | None


class Stopwatch(transformers.TrainerCallback):  # type: ignore[misc]
    """Times whole steps: forward, backward, exchange, clipping and the optimiser."""

    def __init__(self) -> None:
        self.seconds: list[float] = []

    def on_step_begin(self, *_: object, **__: object) -> None:
        self._start = time.perf_counter()

    def on_step_end(self, *_: object, **__: object) -> None:
        self.seconds.append(time.perf_counter() - self._start)

    def median_of_slower_rank(self) -> float:
        seconds = torch.tensor(self.seconds[WARM_UP_STEPS:])
        dist.all_reduce(seconds, dist.ReduceOp.MAX)
        return float(statistics.median(seconds.tolist()))


class Fp16Hook(transformers.TrainerCallback):  # type: ignore[misc]
    def __init__(self, trainer: transformers.Trainer) -> None:
        self._trainer = trainer

    def on_train_begin(self, *_: object, **__: object) -> None:
        self._trainer.model_wrapped.register_comm_hook(None, default_hooks.fp16_compress_hook)


def load_text(options: argparse.Namespace) -> tuple[torch.Tensor, torch.Tensor]:
    """Rows of tokens to train on, and others to hold out."""
    # Topics repeat one another's paragraphs, and their indentation would be too easy to learn.
    paragraphs = (part for text in topics.values() for part in text.split("\n\n"))
    unique = dict.fromkeys(" ".join(paragraph.split()) for paragraph in paragraphs)
    tokenizer = transformers.AutoTokenizer.from_pretrained(options.model)
    tokens = torch.tensor(tokenizer("\n".join(unique), verbose=False)["input_ids"])
    rows = tokens.unfold(0, options.length, options.length)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(options.seed))]
    return rows[HELD_OUT_ROWS:], rows[:HELD_OUT_ROWS]


def load_model(options: argparse.Namespace) -> nn.Module:
    model: nn.Module = transformers.AutoModelForCausalLM.from_pretrained(options.model)
    return model


@torch.no_grad()
def held_out_loss(model: nn.Module, rows: torch.Tensor) -> float:
    model.eval()
    total = torch.zeros((), dtype=torch.float64)
    for row in rows[dist.get_rank() :: dist.get_world_size(), None]:
        total += model(input_ids=row, labels=row).loss
    dist.all_reduce(total)
    return float(total) / len(rows)


def fine_tune(
    contender: str, text: tuple[torch.Tensor, torch.Tensor], options: argparse.Namespace
) -> Result:
    """Every contender starts from the same weights, and sees the same batches and dropout."""
    model, stopwatch, compression = load_model(options), Stopwatch(), None
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            use_cpu=True,
            max_steps=options.steps,
            per_device_train_batch_size=options.batch_size,
            learning_rate=options.lr,
            seed=options.seed,
            ddp_find_unused_parameters=False,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
        )
        data = [{"input_ids": row, "labels": row} for row in text[0]]
        trainer = transformers.Trainer(model, arguments, train_dataset=data, callbacks=[stopwatch])
        trainer.remove_callback(transformers.PrinterCallback)
        if contender == FP16:
            trainer.add_callback(Fp16Hook(trainer))
        elif contender != PLAIN:
            compression = atomo.transformers.register(trainer, contender, seed=options.seed)
        trainer.train()

    verify_ranks_agree(contender, model)
    ratio = None
    if compression is not None:
        stats = compression.stats()
        if stats["steps"] != options.steps:
            raise RuntimeError(f"{contender} ran in {stats['steps']} of {options.steps} steps")
        ratio = stats["dense_bytes"] / stats["payload_bytes"]
    return Result(stopwatch.median_of_slower_rank(), held_out_loss(model, text[1]), ratio)


def print_results(start_loss: float, results: dict[str, Result]) -> None:
    plain, fp16 = results[PLAIN], results[FP16]
    print_table(
        ["", "Step, s", "vs plain", "vs fp16", "Held-out loss", "Over plain", "Ratio"],
        [
            ["before training", "", "", "", f"{start_loss:.4f}", "", ""],
            *(
                [
                    name,
                    f"{result.step_seconds:.2f}",
                    *(f"{peer.step_seconds / result.step_seconds:.2f}" for peer in (plain, fp16)),
                    f"{result.loss:.4f}",
                    f"{result.loss / plain.loss - 1:+.2%}",
                    f"{result.ratio:.1f}" if result.ratio else "",
                ]
                for name, result in results.items()
            ),
        ],
    )
    fall = 1 - plain.loss / start_loss
    print(f"\nPlain DDP's loss fell by {fall:.1%}.")
    if not fall >= LEAST_FALL:
        print(f"That is under {LEAST_FALL:.0%}, so compare losses with care, or raise --steps.")
    for name, result in results.items():
        if name not in (PLAIN, FP16):
            close = result.loss <= plain.loss * (1 + MOST_LOSS_OVER_PLAIN)
            print(
                f"{name}: the loss is {'' if close else 'NOT '}within {MOST_LOSS_OVER_PLAIN:.0%} "
                f"of plain DDP's, and a step is "
                f"{'' if result.step_seconds < fp16.step_seconds else 'NOT '}faster than fp16's."
            )


def measure(options: argparse.Namespace) -> None:
    launcher.join()
    # Accelerate wants torchrun's variables, even when the group exists.
    os.environ.setdefault("LOCAL_RANK", os.environ["RANK"])
    os.environ.setdefault("LOCAL_WORLD_SIZE", os.environ["WORLD_SIZE"])
    text = load_text(options)
    start_loss = held_out_loss(load_model(options), text[1])
    results = {}
    for name in (PLAIN, FP16, *options.methods):
        result = results[name] = fine_tune(name, text, options)
        if dist.get_rank() == 0:
            print(f"{name}: {result.step_seconds:.2f} s a step, loss {result.loss:.4f}", flush=True)
    if dist.get_rank() == 0:
        print_results(start_loss, results)
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", default="1gbit")
    parser.add_argument("--methods", nargs="+", default=["qsgd:bits=4"])
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a hub name, or a folder")
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--batch-size", type=int, default=2, help="rows a rank")
    parser.add_argument("--length", type=int, default=128, help="tokens a row")
    parser.add_argument("--lr", type=float, default=2e-4)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.steps <= WARM_UP_STEPS:
        parser.error(f"--steps must be over {WARM_UP_STEPS}, which are not timed")
    try:
        options.methods = [atomo.Codec(method).method for method in options.methods]
    except ValueError as error:
        parser.error(str(error))
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    if launcher.is_rank():
        return measure(options)

    # The ranks' hosts reach only each other, so the download comes first.
    load_text(options)
    load_model(options)
    os.environ["HF_HUB_OFFLINE"] = "1"
    print_machine()
    print(f"\n{options.model}, two ranks at {options.rate}/s, one thread each", flush=True)
    launcher.launch(options.rate)


if __name__ == "__main__":
    main()
