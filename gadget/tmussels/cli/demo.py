"""Simulate a scan with known errors, stream it over a socket, and compare what is found with what was put in.

A radial scan is streamed once more with method=lowrank, to show the paper's method, T-MUSSELS, beside the default.
That is left out if you set a method yourself. The figures are those of the middle slice's last frame, and an image's
error is the NRMSE of its magnitude at the best scale.

The demo starts a server of its own on the loopback address, unless --host or --port names one that is running.
"""

import argparse
import os
import shutil
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from tmussels.cli import options
from tmussels.cli.console import Console, open_console
from tmussels.cli.serve import CLIENT_PORT
from tmussels.cli.simulate import add_scan_arguments, simulation_from
from tmussels.exceptions import InputError
from tmussels.mrd.protocol import DEFAULT_CONFIG
from tmussels.server.launch import HOST, local_server

if TYPE_CHECKING:
    from tmussels.simulator.comparison import Comparison
    from tmussels.simulator.mrd_stream import Simulation

EDDY_PHASE = (0.4, -0.3)  # radians on a readout along x and along y: the demo's default for --phase
TWO_METHODS = (
    "T-MUSSELS (arXiv:1802.01012) assumes no model of the error, and gives each segment of angles one phase map.",
    "The default first fits the gradients' delays, and adds T-MUSSELS only if errors are left.",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default="demo-output",
        metavar="DIR",
        help="The folder for the results. It gets before-after.png and images.h5, methods.png with T-MUSSELS beside "
        "the default, and report.html if the server is the demo's own. (default: %(default)s)",
    )
    add("--host", help=f"Use the server or Gadgetron that runs at this address. (default with --port: {HOST})")
    add(
        "--port",
        type=options.port,
        help=f"Use the server or Gadgetron that listens on this port. (default with --host: {CLIENT_PORT})",
    )
    add(
        "--config",
        default=DEFAULT_CONFIG,
        metavar="NAME",
        help="The chain that a running Gadgetron is to use. (default: %(default)s)",
    )
    options.add_settings(parser, options.SENT_IN_HEADER)
    add_scan_arguments(parser, phase=EDDY_PHASE)


def run(args: argparse.Namespace) -> int:
    from tmussels.io.configuration import parse_assignments
    from tmussels.io.files.drafts import atomic_write
    from tmussels.io.files.outputs import image_sink
    from tmussels.io.files.targets import check_targets
    from tmussels.server.client import play
    from tmussels.settings import values_as_text

    settings = values_as_text({**parse_assignments(args.set), "uncorrected": True})
    simulation = simulation_from(args)
    picture_path = args.output / "before-after.png"
    images_path = args.output / "images.h5"
    page_path = args.output / "report.html"
    methods_path = args.output / "methods.png"
    compares_methods = args.kind == "radial" and "method" not in settings
    targets = [picture_path, images_path, page_path, *([methods_path] if compares_methods else [])]
    _make_folder(args.output)
    check_targets(map(str, targets), args.body, *options.settings_files(args))

    with open_console(stdout_is_taken=False) as console, ExitStack() as stack:
        report_folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        own_server = stack.enter_context(ExitStack())
        host, port = _server_address(args, own_server, report_folder, "--report", report_folder)

        console.result(f"Streaming {simulation.scan.describe()} to {host}:{port}")
        comparison = _comparison(args, simulation)
        xml = simulation.xml
        with image_sink(str(picture_path), xml) as picture_sink, image_sink(str(images_path), xml) as hdf5_sink:
            for image in play(host, port, xml, simulation.messages(), args.config, settings, simulation.tr_ms):
                console.release_notes()
                comparison.add(image)
                picture_sink.add(image)
                hdf5_sink.add(image)
        written = [picture_path, images_path]
        for line in ("", *comparison.lines(), ""):
            console.result(line)

        own_server.close()  # the server writes the HTML report after the scan, and finishes that before stopping
        for report in report_folder.glob("*.html"):
            with atomic_write(page_path) as draft:
                shutil.copyfile(report, draft)
            written.append(page_path)

        if compares_methods:
            # A server of our own now makes no report, for which it would reconstruct the scan once more.
            address = _server_address(args, own_server, report_folder)
            lowrank = _play_lowrank(args, simulation, settings, address, console)
            if _show_methods(comparison, lowrank, methods_path, console):
                written.insert(0, methods_path)

        for path in written:
            console.result(f"wrote {path}")
    return 0


def _comparison(args: argparse.Namespace, simulation: "Simulation") -> "Comparison":
    from tmussels.simulator.comparison import Comparison

    return Comparison(simulation.scan, body_moves=bool(args.heartbeat or args.breathing or args.move))


def _play_lowrank(
    args: argparse.Namespace,
    simulation: "Simulation",
    settings: dict[str, str],
    address: tuple[str, int],
    console: Console,
) -> "Comparison":
    """Stream the same scan again, for the paper's method alone."""
    from tmussels.server.client import play

    console.result("Streaming it again for the paper's method alone, method=lowrank, which takes longer")
    comparison = _comparison(args, simulation)
    settings = {**settings, "method": "lowrank", "uncorrected": "false"}
    for image in play(*address, simulation.xml, simulation.messages(), args.config, settings):
        comparison.add(image)
    return comparison


def _show_methods(default: "Comparison", lowrank: "Comparison", path: Path, console: Console) -> bool:
    """Print and draw the uncorrected image, T-MUSSELS and the default. Return False if the server sent too few."""
    from tmussels.io.files.drafts import atomic_write
    from tmussels.report.drawing import grey, side_by_side, window_top

    results = {
        "Uncorrected": default.result("before"),
        "T-MUSSELS (method=lowrank)": lowrank.result("after"),
        "Default (method=auto)": default.result("after"),
    }
    shown = {name: result for name, result in results.items() if result}
    if len(shown) < len(results):
        return False
    white = window_top(shown["Default (method=auto)"].magnitude)
    lines = [f"{'':28}{'error':>6}  applied"]
    panels = []
    for name, result in shown.items():
        error = "-" if result.error is None else f"{result.error:.1%}"
        lines.append(f"{name:28}{error:>6}  {result.applied}")
        panels.append((name if result.error is None else f"{name}: {error}", grey(result.magnitude, white)))
    with atomic_write(path) as draft:
        side_by_side(panels).save(draft, "PNG")
    for line in ("", *lines, "", *TWO_METHODS, ""):
        console.result(line)
    return True


def _make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path} ({error.strerror}); choose another with -o") from None


def _server_address(args: argparse.Namespace, stack: ExitStack, folder: Path, *arguments: object) -> tuple[str, int]:
    """The host and port that the user has named, or else those of a `tmussels serve` that runs until `stack` closes."""
    if args.host or args.port:
        return args.host or HOST, args.port or CLIENT_PORT
    # The server must import what this process imports, and nothing that happens to lie in the user's folder.
    python_path = os.pathsep.join(map(os.path.abspath, sys.path))
    env = {**os.environ, "PYTHONPATH": python_path}
    server = stack.enter_context(local_server(*arguments, cwd=folder, env=env))
    return HOST, server.port
