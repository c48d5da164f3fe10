"""The `tmussels` command: choose a command, run it, and turn its failure into one line.

Each command is a module with `add_arguments(parser)` and `run(args) -> int`, and its docstring is its help. A module is
imported only when its command is chosen, and imports the numerics only inside `run`.
"""

import argparse
import atexit
import gc
import importlib
import os
import sys
import textwrap
from collections.abc import Sequence
from typing import NoReturn

from tmussels.logs import describe, one_line
from tmussels.release import VERSION

COMMANDS = {
    "demo": "simulate a scan, stream it over a socket, and show T-MUSSELS beside the default",
    "recon": "reconstruct a raw file",
    "learn": "learn the scanner's gradient response (GIRF) from routine scans",
    "serve": "reconstruct scans that arrive over TCP",
    "scanner": "play a scan to a server or to Gadgetron, and store the images",
    "simulate": "write a raw file of a phantom or of your own image, with chosen errors",
    "install": "copy the chains into an existing Gadgetron",
    "check": "check an installation or a server, and say what is wrong",
    "health": "ask a server or Gadgetron whether it is alive",
    "label": "print the Siemens OpenRecon label",
}
INTERRUPTED = 130  # the exit status that shells use for Ctrl-C: 128 + SIGINT


class _Parser(argparse.ArgumentParser):
    """An argument parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {one_line(message)} (see {self.prog} --help)\n")


class _HelpFormatter(argparse.HelpFormatter):
    """Fits each paragraph to the terminal, unless it has indented lines. No flag is split at a hyphen."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False, break_long_words=False)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        paragraphs = text.strip().split("\n\n")
        filled = [part if "\n " in part else "\n".join(self._split_lines(part, width)) for part in paragraphs]
        return textwrap.indent("\n\n".join(filled), indent)


def _parser(chosen: str) -> argparse.ArgumentParser:
    """Build the parser. Only the `chosen` command's module is imported, so only that command gets its arguments."""
    parser = _Parser(
        prog="tmussels",
        description="Radial, spiral and EPI scans, corrected for gradient delays and eddy currents.",
        epilog="tmussels COMMAND --help explains a command's options. The exit status is 0 for success, 1 for a "
        f"failure, 2 for a wrong command line and {INTERRUPTED} after Ctrl-C. Set TMUSSELS_TRACEBACK=1 in the "
        "environment to see where an unexpected error arose.",
    )
    parser.add_argument("--version", action="version", version=f"tmussels {VERSION}", help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # No abbreviations: a script's `--rep` would break as soon as another flag began the same way.
        command = commands.add_parser(name, help=summary, allow_abbrev=False, formatter_class=_HelpFormatter)
        if name == chosen:
            module = importlib.import_module(f"tmussels.cli.{name}")
            command.description = module.__doc__
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    if arguments is None:  # run as a program: NumPy is not loaded yet, and process-wide choices are safe
        arguments = sys.argv[1:]
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the reconstruction runs its own threads
        atexit.register(gc.freeze)  # or Python's last collections take as long as a frame does
    arguments = arguments or ["--help"]
    args = _parser(arguments[0]).parse_args(arguments)
    try:
        return args.run(args)
    except KeyboardInterrupt:
        print(f"tmussels {args.command}: interrupted", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if os.environ.get("TMUSSELS_TRACEBACK"):
            raise
        print(f"tmussels {args.command}: error: {describe(error)}", file=sys.stderr)
        return 1
