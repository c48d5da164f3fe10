"""Reconstruct scans that arrive over TCP, several at once, and send the images back.

Standard output gets one line per scan. SIGTERM or Ctrl-C lets the scans under way finish; a second one
abandons them. MRD has no authentication or encryption: listen beyond loopback only behind a firewall.
"""

import argparse
import ipaddress
import os
from pathlib import Path

from tmussels import limits
from tmussels.cli import options
from tmussels.exceptions import InputError

CLIENT_PORT = 9002  # the default for MRD clients, as in Gadgetron
GADGET_PORT = 18000  # the default for Gadgetron's <connect>


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--gadget", action="store_true", help="serve Gadgetron's <connect> in place of clients")
    add("--host", default="127.0.0.1", help="address to listen on (default: %(default)s)")
    add("--port", type=options.port, help=f"(default: {CLIENT_PORT}, or {GADGET_PORT} with --gadget; 0 takes any)")
    add("--save", type=Path, metavar="DIR", help="keep each raw stream here, for `tmussels recon`")
    add("--report", type=Path, metavar="DIR", help="write each scan's JSON and HTML report here")
    options.add_trajectory(parser)
    options.add_girf(parser)
    options.add_timeout(parser)
    add("--max-scans", type=options.count, default=limits.SCANS, metavar="N", help="at once (default: %(default)s)")
    options.add_settings(parser, "a default for every scan, which a scan's own settings override")


def run(args: argparse.Namespace) -> int:
    from tmussels.io.attach import with_trajectory_unit
    from tmussels.io.configuration import parse_assignments
    from tmussels.io.site_files import SiteFiles
    from tmussels.logs import announce
    from tmussels.server.server import Server
    from tmussels.server.service import ServiceOptions

    files = SiteFiles.read(vars(args))
    settings = with_trajectory_unit(parse_assignments(args.set), files.trajectory)
    _make_writable_folder(args.save)
    _make_writable_folder(args.report)
    service = ServiceOptions(args.gadget, settings, args.save, args.report, args.timeout, files)
    port = args.port
    if port is None:
        port = GADGET_PORT if args.gadget else CLIENT_PORT
    server = Server(args.host, port, service, args.max_scans)
    if not ipaddress.ip_address(server.host).is_loopback:
        announce("warning: MRD has no authentication; let only the scanner reach this port", to_stderr=True)
    return 0 if server.serve() else 1


def _make_writable_folder(path: Path | None) -> None:
    if path is None:
        return
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
    if not os.access(path, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to the folder {path}: permission denied")
