"""Check an installation: Gadgetron's python, its chains, and the way of a small simulated scan through the server.

Run it as the user, and with the PATH, that Gadgetron has. The exit status is 1 if any check fails.
"""

import argparse
from collections.abc import Callable
from functools import partial

from tmussels.cli import health
from tmussels.cli.install import add_home
from tmussels.deploy.diagnosis import check_chains, check_python, check_server
from tmussels.exceptions import InputError
from tmussels.logs import describe, one_line
from tmussels.mrd.protocol import DEFAULT_CONFIG


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_home(parser)
    health.add_arguments(parser)
    add = parser.add_argument
    add(
        "--config",
        default=DEFAULT_CONFIG,
        metavar="NAME",
        help="The chain through which Gadgetron is to send the simulated scan. (default: %(default)s)",
    )
    add(
        "--server-only",
        action="store_true",
        help="Only send the scan, and check no files here. Use it for `tmussels serve`, or for a Gadgetron on another "
        "machine or in a container.",
    )


def run(args: argparse.Namespace) -> int:
    checks: dict[str, Callable[[], str]] = {}
    if not args.server_only:
        checks = {"python": check_python, "chains": partial(check_chains, args.home)}
    checks["server"] = partial(check_server, args.host, args.port, args.config)
    status = 0
    for name, check in checks.items():
        try:
            print(f"ok      {name}: {one_line(check())}", flush=True)
        except (InputError, OSError) as error:
            print(f"FAILED  {name}: {describe(error)}", flush=True)
            status = 1
    return status
