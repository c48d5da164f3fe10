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
    add(
        "--gadget",
        action="store_true",
        help="Take scans from the <connect> of a Gadgetron chain, in place of MRD clients. Waveforms and other "
        "gadgets' images are passed on.",
    )
    add(
        "--host",
        default="127.0.0.1",
        help="The address to listen on. The default admits only this machine, and 0.0.0.0 admits every network that "
        "reaches it. (default: %(default)s)",
    )
    add(
        "--port",
        type=options.port,
        help="The TCP port to listen on. 0 takes any free port, which the first line of output names. "
        f"(default: {CLIENT_PORT}, or {GADGET_PORT} with --gadget)",
    )
    add(
        "--save",
        type=Path,
        metavar="DIR",
        help="Keep each scan's raw MRD stream in this folder, for `tmussels recon` and `tmussels learn`. The files "
        "hold patient details, and are never deleted. They lack the server's own --set, --trajectory and --girf, so "
        "repeat those for `recon`.",
    )
    add(
        "--report",
        type=Path,
        metavar="DIR",
        help="Write each scan's JSON and HTML report to this folder. No image waits for them: for the HTML page, the "
        "scan is kept under $TMPDIR and reconstructed again afterwards, at a low priority.",
    )
    for_every_scan = "The file is read once, at the start, and serves every scan."
    options.add_trajectory(parser, for_every_scan)
    options.add_girf(parser, for_every_scan)
    options.add_timeout(parser)
    add(
        "--max-scans",
        type=options.count,
        default=limits.SCANS,
        metavar="N",
        help="The most scans to reconstruct at once. One more is refused with an error. (default: %(default)s)",
    )
    options.add_settings(parser, "Choose a default for one of the settings below. A scan's own settings win over it")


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
