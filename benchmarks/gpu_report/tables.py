"""A report's results as Markdown, for people and for the manual."""

from gpu_report.record import PartResult, Results, Row
from tabular import table

# For each part: its title, and the key, heading and format of each column.
_TABLES = {
    "training": (
        "Training on two ranks",
        [
            ("task", "Task", ""),
            ("method", "Method", ""),
            ("steps", "Steps", ""),
            ("first_loss", "Held-out loss, before", ".3f"),
            ("last_loss", "After", ".3f"),
            ("progress", "Share of plain DDP's fall", ".1%"),
            ("ratio", "Times fewer bytes", ".1f"),
            ("received_mb", "Received, MB", ".2f"),
        ],
    ),
    "tests": (
        "Tests",
        [
            ("suite", "Suite", ""),
            ("passed", "Passed", ""),
            ("failed", "Failed", ""),
            ("skipped", "Skipped", ""),
        ],
    ),
    "coding": (
        "Coding a model's float32 gradients",
        [
            ("model", "Model", ""),
            ("method", "Method", ""),
            ("encode_ms", "Encode, ms", ".3f"),
            ("decode_ms", "Decode, ms", ".3f"),
            ("encode_gb_per_s", "Encode, GB/s", ".4g"),
            ("copies", "Both, in copies", ".1f"),
            ("ratio", "Times fewer bytes", ".1f"),
            ("squared_error", "Squared error", ".2g"),
        ],
    ),
    "step": (
        "What the hook adds to a training step on one rank",
        [
            ("model", "Model", ""),
            ("method", "Method", ""),
            ("step_ms", "Step, ms", ".2f"),
            ("added_ms", "Added, ms", "+.2f"),
            ("peak_mb", "Peak memory, MB", ".0f"),
            ("added_mb", "Added, MB", "+.0f"),
        ],
    ),
    "bandwidth": (
        "The bandwidth programs",
        [
            ("collective", "Collective", ""),
            ("method", "Method", ""),
            ("link", "Link", ""),
            ("size_bytes", "Bytes", ","),
            ("time_us", "Time, us", ".0f"),
            ("bus_gb_per_s", "busbw, GB/s", ".2f"),
            ("plain_us", "Uncompressed, us", ".0f"),
            ("ratio", "Times fewer bytes", ".1f"),
            ("wrong", "Wrong", ""),
        ],
    ),
    "hooks": (
        "Beside PyTorch's hooks",
        [
            ("model", "Model", ""),
            ("link", "Link", ""),
            ("method", "Hook", ""),
            ("exchange_ms", "Exchange, ms", ".1f"),
            ("step_ms", "Whole step, ms", ".1f"),
            ("squared_error", "Squared error", ".2g"),
        ],
    ),
    "long, text": (
        "A transformer's quality against bytes on the wire",
        [
            ("method", "Method", ""),
            ("hosts", "Hosts", ""),
            ("seeds", "Seeds done", ""),
            ("ratio", "Times fewer bytes than a dense ring", ".1f"),
            ("gap", "Loss above dense, %", "+.2f"),
            ("error", "Standard error", ".2f"),
        ],
    ),
    "long, images": (
        "The paper's networks: steps and bytes to an accuracy",
        [
            ("model", "Model", ""),
            ("method", "Method", ""),
            ("seeds", "Seeds done", ""),
            ("reached", "Seeds that reached it", ""),
            ("step_size", "Step size", ""),
            ("steps", "Steps", ".0f"),
            ("megabytes", "MB from a worker", ",.1f"),
            ("ratio", "Times fewer bytes", ".1f"),
        ],
    ),
}


def of_machine(results: Results) -> str:
    machine = results["machine"]
    device = f"{machine['gpus']} × {machine['card']}, driver {machine['driver']}"
    lines = [
        f"# Atomo on {machine['card'] or 'CPU tensors, at small sizes'}",
        "",
        f"- {device if machine['card'] else 'No GPU was used'}",
        f"- {machine['cores']} cores of {machine['processor']}",
        f"- Python {machine['python']}, torch {machine['torch']}, NCCL {machine['nccl']}, "
        f"nvcc {machine['nvcc']} for sm_{', sm_'.join(machine['architectures'])}",
        f"- Commit {machine['commit'] or 'unknown'}, {results['started']}",
    ]
    if machine["gpus"] == 1:
        lines.append("- Ranks take turns on the one device, so times of several show no real link.")
    return "\n".join(lines)


def of_part(name: str, part: PartResult) -> str:
    title, columns = _TABLES.get(name, (name.capitalize(), []))
    blocks = [f"## {title}: {part['status']}"]
    if part["rows"]:
        cells = [[_cell(row, key, style) for key, _, style in columns] for row in part["rows"]]
        blocks.append(table([heading for _, heading, _ in columns], cells))
    blocks += ["- " + problem.replace("\n", "\n      ") for problem in part["problems"]]
    return "\n\n".join(blocks)


def summary(results: Results) -> str:
    rows = [[name, x["status"], f"{x['seconds']:.0f}"] for name, x in results["parts"].items()]
    total = f"In all, {results['seconds']:.0f} s and {results['cpu_seconds']:.0f} CPU seconds."
    return f"## Summary\n\n{table(['Part', 'Result', 'Seconds'], rows)}\n\n{total}"


def of_report(results: Results) -> str:
    parts = [of_part(name, part) for name, part in results["parts"].items()]
    return "\n\n".join([of_machine(results), *parts, summary(results)])


def _cell(row: Row, key: str, style: str) -> str:
    if row.get(key) is None:
        return ""
    # A figure that failed its check must not pass for a result in the manual.
    failed = key == "method" and row.get("problem")
    return format(row[key], style) + (" (FAILED)" if failed else "")
