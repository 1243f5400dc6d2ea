"""The forecast and the advice, as text."""

import shlex
import textwrap

from atomo._cli.advise import quality
from atomo._cli.advise.choice import NEGLIGIBLE_GAIN, Advice, Candidate
from atomo._cli.advise.forecast import FP16, PLAIN, Profile, Training
from atomo._cli.advise.measure import Step
from atomo._core.stats import aligned


def paragraph(*sentences: str) -> str:
    return textwrap.fill(" ".join(sentences), 100, break_long_words=False, break_on_hyphens=False)


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:,.{0 if seconds >= 0.1 else 1}f} ms"


def workload(step: Step, batch: str, training: Training, plain: Profile) -> str:
    """What the forecast takes a step to be, so that the user sees where theirs differs."""
    megabytes = sum(layer.gradient.nbytes for layer in step.layers) / 1e6
    sentences = [f"The gradients have {megabytes:,.1f} MB. A rank's batch is {batch}."]
    if (count := training.micro_batches) > 1:
        sent = "the last" if training.no_sync else f"each, which no_sync would make {count}x rarer"
        sentences.append(f"A step has {count} of those, and an exchange after {sent}.")
    took = f"With no exchange, a step takes {milliseconds(plain.alone)}"
    if training.step_seconds:
        sentences.append(f"{took}, as given.")
    elif step.layers[0].gradient.is_cuda:
        sentences.append(f"{took} on this GPU.")
    else:
        sentences.append(f"{took} on this CPU; if you train on GPUs, give --cuda or --step-time.")
    return paragraph(*sentences)


def table(advice: Advice) -> str:
    """A row for each candidate, with its speed-up over plain DDP."""
    plain = advice.candidates[0]
    rows = [["method", "step, ms", "speed-up", "coding, ms", "ratio", "variance", "quality"]]
    for own in advice.candidates:
        rows.append(
            [
                own.profile.label,
                f"{own.seconds * 1e3:.1f}",
                f"{plain.seconds / own.seconds:.2f}",
                f"{own.profile.coding_seconds * 1e3:.1f}",
                f"{own.profile.ratio:.1f}",
                "-" if own.profile.variance is None else f"{own.profile.variance:.2g}",
                _quality(own),
            ]
        )
    return "\n".join(line.rstrip() for line in aligned(rows, "<>>>>><").splitlines())


def legend(advice: Advice) -> str:
    task = quality.TASKS[advice.chosen.task]
    return paragraph(
        f"Quality is the change in {task.measure} from dense training in Atomo's small benchmark",
        f"of {task.title}, and not for your model. --task names another benchmark.",
    )


def recommendation(advice: Advice, with_free_coding: Advice | None = None) -> str:
    """The choice, its reasons, and last the lines to paste."""
    chosen, plain = advice.chosen, advice.candidates[0]
    reasons = [f"Recommendation: {_spoken(chosen.profile)}."]
    if chosen is not plain:
        reasons.append(
            f"A step should take {milliseconds(chosen.seconds)}, where plain DDP takes "
            f"{milliseconds(plain.seconds)} ({plain.seconds / chosen.seconds:.1f}x)."
        )
    if chosen.profile.name in (PLAIN, FP16):
        reasons.append(
            "Atomo does not pay here: no method that is known to keep the quality is over "
            f"{NEGLIGIBLE_GAIN - 1:.0%} faster."
        )
    elif chosen.result is not None:
        reasons.append(f"In the benchmark {_effect(chosen.result)}.")
    elif not chosen.is_exact:
        reasons.append("Its cost in quality was not measured, but it has little variance.")
    if chosen.profile.overrides:
        reasons.append(
            "The s of rows has room for every token that a host exchanges at once, so raise it "
            "with the batch."
        )
    parts = [paragraph(*reasons)]
    if passed_over := _passed_over(advice):
        parts.append(paragraph(*passed_over))
    if with_free_coding and with_free_coding.chosen.profile.name != chosen.profile.name:
        other = with_free_coding.chosen
        parts.append(
            paragraph(
                "Coding was timed on this CPU. If it took no time on your device, the choice",
                f"would be {_spoken(other.profile)}, at {milliseconds(other.seconds)}.",
                "--cuda times it on a GPU.",
            )
        )
    return "\n\n".join([*parts, _lines_to_paste(chosen.profile)])


def _spoken(profile: Profile) -> str:
    if profile.overrides:
        return f"{profile.name}, with rows for the embedding{'s' * (len(profile.overrides) > 1)}"
    return "PyTorch's fp16 hook" if profile.name == FP16 else profile.name


def _quality(candidate: Candidate) -> str:
    if candidate.is_exact:
        return "exact"
    if (result := candidate.result) is None:
        return "not measured"
    return f"{result.figure} ({result.hosts} hosts, {result.seeds} seed{'s' * (result.seeds > 1)})"


def _effect(result: quality.Result) -> str:
    return f"it changed the {quality.TASKS[result.task].measure} by {result.figure}"


def _passed_over(advice: Advice) -> list[str]:
    """Why the faster rows of the table were not taken."""
    sentences = []
    faster = [own for own in advice.candidates if own.seconds < advice.chosen.seconds]
    for own in sorted(faster, key=lambda own: own.seconds):
        gain = advice.chosen.seconds / own.seconds
        if gain <= NEGLIGIBLE_GAIN or own.is_safe:
            continue
        if own.result is None:
            why = "its cost in quality was not measured, and it is biased or has much variance"
        else:
            why = f"in the benchmark {_effect(own.result)}"
        sentences.append(f"{own.profile.name} would take {milliseconds(own.seconds)}, but {why}.")
    is_compressed = advice.chosen.profile.name not in (PLAIN, FP16)
    if is_compressed and (safe := [own for own in faster if own.is_safe]):
        fastest = min(safe, key=lambda own: own.seconds)
        sentences.append(
            f"{fastest.profile.name} gains too little to be worth more error in the gradients."
        )
    return sentences


def _lines_to_paste(profile: Profile) -> str:
    if profile.name == PLAIN:
        return "Run your script as it is."
    if profile.name == FP16:
        return (
            "After the script wraps the model in DDP, add:\n"
            "  from torch.distributed.algorithms.ddp_comm_hooks import default_hooks\n"
            "  model.register_comm_hook(None, default_hooks.fp16_compress_hook)"
        )
    options, keywords = ["--method", profile.name], ""
    for pattern, method in profile.overrides.items():
        options += ["--override", f"{pattern}={method}"]
    if profile.overrides:
        pairs = (f'"{pattern}": "{method}"' for pattern, method in profile.overrides.items())
        keywords = f", overrides={{{', '.join(pairs)}}}"
    return (
        "With no edit to the script, and your usual options for torchrun:\n"
        f"  torchrun ... -m atomo run {shlex.join(options)} train.py\n"
        "Or in the script, after it wraps the model:\n"
        f'  state = atomo.register(model, "{profile.name}"{keywords})'
    )
