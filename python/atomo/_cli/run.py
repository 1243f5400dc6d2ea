"""Run a training script with its gradients compressed, and no edit to it.

Each DDP or FSDP model that the script trains is given to `atomo.register`, in this process and in
the Python processes that it starts. Under a launcher: torchrun ... -m atomo run train.py ARGS
"""

import argparse
import json
import os
import sys
import tempfile
from pathlib import Path

from atomo._core.settings import Settings
from atomo._loader import native

_STARTUP = Path(__file__).parents[1] / "_run" / "startup"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.allow_abbrev = False  # Or an argument of the script's could be an ambiguous one of ours.
    add = parser.add_argument
    add("--method", default=native.default_method, help="default: %(default)s")
    add(
        "--override",
        type=_override,
        action="append",
        default=[],
        metavar="PATTERN=METHOD",
        help="another method for the parameters whose names match; may be repeated",
    )
    add("--seed", type=int, default=0, help="of the compression's random draws")
    add("--warmup-steps", type=int, default=0, help="how many first steps are exact")
    add("--quiet", action="store_true", help="print only warnings")
    add("-m", dest="is_module", action="store_true", help="run a module, as python -m does")
    add("script", nargs=argparse.REMAINDER, metavar="SCRIPT [ARGS]")


def _override(text: str) -> tuple[str, str]:
    pattern, _, method = text.partition("=")
    if not pattern or not method:
        raise argparse.ArgumentTypeError(f"{text!r} is not PATTERN=METHOD, as '*.wte.*=rows' is")
    return pattern, method


def run(options: argparse.Namespace) -> int:
    """Become the script's interpreter, so that its arguments, signals and status are its own."""
    script = options.script[1:] if options.script[:1] == ["--"] else options.script
    arguments = {
        "method": options.method,
        "seed": options.seed,
        "overrides": dict(options.override),
        "warmup_steps": options.warmup_steps,
    }
    try:
        Settings.checked(**arguments)
        if sys.flags.ignore_environment or sys.flags.no_site:
            raise ValueError("it works through PYTHONPATH, so run Python without -E, -I and -S")
        if not script:
            raise ValueError("name a script, or a module after -m, as in: atomo run train.py")
    except ValueError as error:
        print(f"atomo run: {error}", file=sys.stderr)
        return 2

    # Whichever process meets a model removes this file.
    with tempfile.NamedTemporaryFile(prefix="atomo-run-", delete=False) as no_model_yet:
        request = {
            "arguments": arguments,
            "quiet": options.quiet,
            "no_model_yet": no_model_yet.name,
            "first_process": os.getpid(),
            "prefix": sys.prefix,
        }
    path = os.pathsep.join(filter(None, [str(_STARTUP), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "ATOMO_RUN": json.dumps(request), "PYTHONPATH": path}
    command = [sys.executable, *_interpreter_options(), *(["-m"] if options.is_module else [])]
    os.execve(sys.executable, [*command, *script], environment)


def _interpreter_options() -> list[str]:
    """Those before `-m atomo`, such as torchrun's -u."""
    before = sys.orig_argv[1 : -len(sys.argv)]
    return before[:-1] if before[-1:] == ["-m"] else []
