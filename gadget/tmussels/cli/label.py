"""Print the Siemens OpenRecon label as KEY=VALUE, for `docker build --label`. The value is JSON in base64."""

import argparse
import json

from tmussels.deploy.openrecon import description, label


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json",
        action="store_true",
        help="Print plain JSON in place of the label, for the ApplSpec.json of VA70 and later.",
    )


def run(args: argparse.Namespace) -> int:
    print(json.dumps(description(), indent=2) if args.json else label())
    return 0
