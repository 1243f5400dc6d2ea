"""The command line: `atomo COMMAND`, or `python -m atomo COMMAND`."""

import argparse
import sys
from collections.abc import Sequence

from atomo import __version__
from atomo._cli import doctor, run
from atomo._cli.advise import command as advise
from atomo._cli.link import command as link
from atomo._core.report import no_reports

# A command is a module with `add_arguments(parser)` and `run(options) -> int`, the exit status.
# Its docstring is its help.
_COMMANDS = {
    "run": run,
    "link": link,
    "advise": advise,
    "doctor": doctor,
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="atomo")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        module.add_arguments(commands.add_parser(name, help=summary, description=module.__doc__))
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = make_parser().parse_args(arguments)
    with no_reports():
        status: int = _COMMANDS[options.command].run(options)
    return status


if __name__ == "__main__":
    sys.exit(main())
