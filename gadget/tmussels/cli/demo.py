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

EDDY_PHASE = (0.4, -0.3)  # radians on a readout along x and along y: the demo's default for --phase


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
    from tmussels.io.files.drafts import atomic_write
    from tmussels.io.files.outputs import image_sink
    from tmussels.io.files.targets import check_targets
    from tmussels.server.client import play
    from tmussels.settings import values_as_text
    from tmussels.simulator.comparison import Comparison

    settings = values_as_text({**parse_assignments(args.set), "uncorrected": True})
    simulation = simulation_from(args)
    picture_path = args.output / "before-after.png"
    images_path = args.output / "images.h5"
    page_path = args.output / "report.html"
    _make_folder(args.output)
    check_targets([str(picture_path), str(images_path), str(page_path)], *options.settings_files(args))

    with open_console(stdout_is_taken=False) as console, ExitStack() as stack:
        report_folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        own_server = stack.enter_context(ExitStack())
        host = args.host or HOST
        port = args.port or CLIENT_PORT
        if not (args.host or args.port):
            port = _start_server(own_server, report_folder)

        console.result(f"Streaming {simulation.scan.describe()} to {host}:{port}")
        comparison = Comparison(simulation.scan, body_moves=bool(args.heartbeat or args.breathing or args.move))
        xml = simulation.xml
        with image_sink(str(picture_path), xml) as picture_sink, image_sink(str(images_path), xml) as hdf5_sink:
            for image in play(host, port, xml, simulation.messages(), args.config, settings, simulation.tr_ms):
                console.release_notes()
                comparison.add(image)
                picture_sink.add(image)
                hdf5_sink.add(image)
        written = [picture_path, images_path]

        own_server.close()  # the server writes the HTML report after the scan, and finishes that before stopping
        for report in report_folder.glob("*.html"):
            with atomic_write(page_path) as draft:
                shutil.copyfile(report, draft)
            written.append(page_path)

        for line in ("", *comparison.lines(), ""):
            console.result(line)
        for path in written:
            console.result(f"wrote {path}")
    return 0


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path} ({error.strerror}); choose another with -o") from None


def _start_server(stack: ExitStack, report_folder: Path) -> int:
    """Start `tmussels serve` until `stack` is closed, and return the port."""
    # The server must import what this process imports, and nothing that happens to lie in the user's folder.
    python_path = os.pathsep.join(map(os.path.abspath, sys.path))
    env = {**os.environ, "PYTHONPATH": python_path}
    server = stack.enter_context(local_server("--report", report_folder, cwd=report_folder, env=env))
    return server.port
