"""Play a raw file, or else a simulated scan, to `tmussels serve` or to Gadgetron, and store the images.

It prints a line for each image, with the time since the last readout of that frame. With output=readouts the corrected
readouts come back, and are stored in place of images, as .h5 or a stream. The options that describe a simulated scan do
not go with IN, except --dwell, which replaces the file's dwell time.

The exit status is 1 if the server reports an error, breaks off or sends no image. Images that came before are still
stored.
"""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING

from tmussels.cli import options
from tmussels.cli.console import CountingSink, UntilFailure, open_console
from tmussels.cli.serve import CLIENT_PORT
from tmussels.cli.simulate import add_scan_arguments, simulation_from
from tmussels.exceptions import InputError
from tmussels.mrd.protocol import DEFAULT_CONFIG, Id, Text

if TYPE_CHECKING:
    from tmussels.io.raw.trajectories import Trajectory
    from tmussels.mrd.wire import Item

SIMULATED_TR_MS = 3.0  # the default of --tr for a simulated scan


@dataclass(frozen=True)
class _Playback:
    """A scan that is ready to be sent."""

    xml: str  # the MRD header
    stored_config: Text | None  # the configuration that a saved stream was first sent with
    items: Iterator["Item"]  # everything that follows the header


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", nargs="?", metavar="IN", help=f"{options.INPUT_HELP} Without IN, a scan is simulated.")
    options.add_output(parser)
    options.add_address(parser, CLIENT_PORT)
    add(
        "--config",
        metavar="NAME",
        help="The chain that Gadgetron is to use: a file on this machine, which is sent, or else the name of a chain "
        f"on the server. (default: a saved stream's own, or else {DEFAULT_CONFIG})",
    )
    add(
        "--tr",
        type=options.duration,
        metavar="MS",
        help="The pace, in milliseconds from readout to readout; 0 sends as fast as the server takes them. "
        f"(default: {SIMULATED_TR_MS:g} for a simulated scan, 0 for a file)",
    )
    options.add_timeout(parser)
    options.add_trajectory(parser, "It goes with IN, and is sent in the readouts.")
    options.add_group(parser)
    options.add_settings(parser, options.SENT_IN_HEADER)
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from tmussels.io.attach import with_trajectory_unit
    from tmussels.io.configuration import parse_assignments
    from tmussels.io.files.outputs import image_ending, image_sink, takes_stdout
    from tmussels.io.files.targets import check_targets
    from tmussels.io.site_files import SiteFiles
    from tmussels.mrd.messages import Image
    from tmussels.server.client import exchange
    from tmussels.settings import values_as_text

    if args.trajectory and not args.input:
        raise InputError("--trajectory goes with a raw file; give IN")
    chosen_config = _read_config(args.config) if args.config else None
    trajectory = SiteFiles.read(vars(args)).trajectory
    settings = values_as_text(with_trajectory_unit(parse_assignments(args.set), trajectory))
    tr_ms = args.tr
    if tr_ms is None:
        tr_ms = 0.0 if args.input else SIMULATED_TR_MS
    image_ending(args.output)  # raises for an unknown ending
    check_targets([args.output], args.input, args.trajectory, args.config, args.body, *options.settings_files(args))

    with open_console(takes_stdout(args.output)) as console, _open_playback(args, tr_ms, trajectory) as scan:
        image_numbers = count(1)

        def print_arrival(image: Image, latency: float | None) -> None:
            console.release_notes()
            head = image.head
            counters = f"series {head['image_series_index']}, slice {head['slice']}, repetition {head['repetition']}"
            wait = "" if latency is None else f", {latency:.3f} s after its last readout"
            console.result(f"image {next(image_numbers)}: {counters}{wait}")

        config = chosen_config or scan.stored_config or DEFAULT_CONFIG
        replies = UntilFailure(
            exchange(args.host, args.port, scan.xml, scan.items, config, settings, tr_ms, print_arrival, args.timeout)
        )
        with image_sink(args.output, scan.xml) as sink:
            written = CountingSink(sink)
            for message in replies:
                console.release_notes()
                written.add(message)
        written.conclude(replies, console, args.output)
    return 0


def _read_config(name: str) -> str | Text:
    """Return the text of the chain if `name` is a local file, or else the name, for the server to look up."""
    from tmussels.mrd.markup import decode

    if os.path.isfile(name):
        return Text(Id.CONFIG, decode(Path(name).read_bytes()).encode())
    looks_local = os.path.isabs(name) or name.startswith((".", "~")) or os.path.isdir(os.path.dirname(name) or name)
    if looks_local:
        raise InputError(f"there is no chain file {name} here; to name one on the server, leave out the folder")
    return name


@contextmanager
def _open_playback(args: argparse.Namespace, tr_ms: float, trajectory: "Trajectory | None") -> Iterator[_Playback]:
    """Open the raw file IN or, without IN, simulate the scan that the options describe."""
    from tmussels.io.files.inputs import check_trajectory_matches, open_source

    if not args.input:
        simulation = replace(simulation_from(args), tr_ms=tr_ms or SIMULATED_TR_MS)
        yield _Playback(simulation.xml, None, simulation.messages())
        return
    _refuse_simulation_options(args)
    check_trajectory_matches(args.input, args.group, trajectory)
    with open_source(args.input, args.group, with_waveforms=True, trajectory=trajectory, dwell=args.dwell) as source:
        yield _read_to_header(source.items, args.input)


def _read_to_header(items: Iterator["Item"], name: str) -> _Playback:
    """Read a stored stream up to the header. Text messages that precede the header are sent after the header."""
    from tmussels.mrd.markup import decode

    config = None
    texts: list[Text] = []
    for item in items:
        if not isinstance(item, Text):
            break
        if item.id == Id.HEADER:
            return _Playback(decode(item.body), config, chain(texts, items))
        if item.id == Id.CONFIG and config is None:
            config = item
        elif item.id == Id.TEXT:
            texts.append(item)
    raise InputError(f"{name} holds no MRD header")


def _refuse_simulation_options(args: argparse.Namespace) -> None:
    parser = argparse.ArgumentParser()
    add_scan_arguments(parser)
    defaults = vars(parser.parse_args([]))
    del defaults["dwell"]  # a file takes it too
    for name, default in defaults.items():
        if getattr(args, name) != default:
            raise InputError(f"--{name.replace('_', '-')} describes a simulated scan; leave it out, or leave out IN")
