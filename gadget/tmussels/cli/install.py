"""Copy the chains, the XML files that make Gadgetron run tmussels, into an existing Gadgetron.

A chain that has been edited there is kept. `tmussels check` then tests the installation.
"""

import argparse
from pathlib import Path

from tmussels.deploy.chains import config_folder, copy_chains


def add_home(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--home",
        type=Path,
        metavar="DIR",
        help="The folder in which Gadgetron is installed. (default: $GADGETRON_HOME, or that of the gadgetron on PATH)",
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_home(parser)
    parser.add_argument(
        "--force",
        action="store_true",
        help="Also replace installed chains that differ from this version's. Any edits to them are lost.",
    )


def run(args: argparse.Namespace) -> int:
    for line in copy_chains(config_folder(args.home), args.force):
        print(line)
    return 0
