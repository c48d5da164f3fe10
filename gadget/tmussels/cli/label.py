"""Print the Siemens OpenRecon label as KEY=VALUE, for `docker build --label`. The value is JSON in base64."""

import argparse

from tmussels.deploy.openrecon import label


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """This command takes no arguments."""


def run(args: argparse.Namespace) -> int:
    print(label())
    return 0
