"""Ask a server or Gadgetron, in MRD, whether it is alive.

It starts no scan and leaves no line in the server's log. The exit status is 1 if there is no answer.
"""

import argparse

from tmussels.cli import options
from tmussels.cli.serve import CLIENT_PORT
from tmussels.server.probe import query_version


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_address(parser, CLIENT_PORT)


def run(args: argparse.Namespace) -> int:
    query_version(args.host, args.port)
    print(f"{args.host}:{args.port} answers")
    return 0
