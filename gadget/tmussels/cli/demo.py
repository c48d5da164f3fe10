"""Simulate a scan with known errors, stream it over a socket, and compare what is found with what was put in.

It starts a server of its own on the loopback address, unless --host or --port names one that is running.
The folder gets before-after.png, images.h5 and, from a server of its own, report.html.
"""

import argparse
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tmussels.cli import options
from tmussels.cli.console import open_console
from tmussels.cli.serve import CLIENT_PORT
from tmussels.cli.simulate import add_scan_arguments, simulation_from
from tmussels.exceptions import InputError
from tmussels.mrd.protocol import DEFAULT_CONFIG
from tmussels.server.launch import HOST, local_server

EDDY_PHASE = (0.4, -0.3)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, default="demo-output", metavar="DIR", help="(default: %(default)s)")
    add("--host", help=f"of a running server or Gadgetron (default: {HOST})")
    add("--port", type=options.port, help=f"of a running server or Gadgetron (default: {CLIENT_PORT})")
    add("--config", default=DEFAULT_CONFIG, metavar="NAME", help="a chain on that Gadgetron (default: %(default)s)")
    options.add_settings(parser, "a setting, sent in the header")
    add_scan_arguments(parser, phase=EDDY_PHASE)


def run(args: argparse.Namespace) -> int:
    from tmussels.io.configuration import parse_assignments
    from tmussels.io.files.outputs import check_images_target, check_targets, image_sink, staged
    from tmussels.server.client import play
    from tmussels.settings import DEFINITIONS
    from tmussels.simulator.comparison import Comparison

    values = {**parse_assignments(args.set), "uncorrected": True}
    settings = {name: DEFINITIONS[name].write(value) for name, value in values.items()}
    simulation = simulation_from(args)
    picture, images, page = (args.output / name for name in ("before-after.png", "images.h5", "report.html"))
    _make_folder(args.output)
    check_targets([str(picture), str(images), str(page)], None)
    check_images_target(str(images))

    with open_console(stdout_is_taken=False) as console, ExitStack() as stack:
        reports = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        host = args.host or HOST
        server = stack.enter_context(ExitStack())
        port = (args.port or CLIENT_PORT) if args.host or args.port else _own_server(server, reports)
        console.result(f"Streaming {simulation.scan.describe()} to {host}:{port}")
        comparison, xml, written = Comparison(simulation.scan), simulation.xml, [picture, images]
        with image_sink(str(picture), xml) as drawn, image_sink(str(images), xml) as stored:
            for image in play(host, port, xml, simulation.messages(), args.config, settings, simulation.tr_ms):
                console.release_notes()
                for receiver in (comparison, drawn, stored):
                    receiver.add(image)
        server.close()  # it makes its page after the scan, and finishes that before it stops
        for report in reports.glob("*.html"):
            with staged(page) as draft:
                shutil.copyfile(report, draft)
            written.append(page)
        for line in ("", *comparison.lines(), "", *(f"wrote {path}" for path in written)):
            console.result(line)
    return 0


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path} ({error.strerror}); choose another with -o") from None


def _own_server(stack: ExitStack, reports: Path) -> int:
    """Start `tmussels serve`, and return its port."""
    # It imports what this process does, and nothing that happens to lie in the user's folder.
    env = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    return stack.enter_context(local_server("--report", reports, cwd=reports, env=env)).port
