"""Ask a server or Gadgetron, in MRD, whether it is alive. It starts no scan and leaves no line in the server's log."""

import argparse

from tmussels.cli import options
from tmussels.cli.serve import CLIENT_PORT
from tmussels.server.probe import query_version


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", default="127.0.0.1", help="(default: %(default)s)")
    parser.add_argument("--port", type=options.port, default=CLIENT_PORT, help="(default: %(default)s)")


def run(args: argparse.Namespace) -> int:
    query_version(args.host, args.port)
    print(f"{args.host}:{args.port} answers")
    return 0
