"""Play a raw file, or else a simulated scan, to `tmussels serve` or to Gadgetron, and store the images.

With output=readouts the corrected readouts come back, and are stored in their place.
The exit status is 1 if the server reports an error or sends no image. Images that came before an error
are still stored.
"""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING

from tmussels.cli import options
from tmussels.cli.console import Salvage, open_console
from tmussels.cli.serve import CLIENT_PORT
from tmussels.cli.simulate import add_scan_arguments, simulation_from
from tmussels.exceptions import InputError
from tmussels.mrd.protocol import DEFAULT_CONFIG, Id, Text

if TYPE_CHECKING:
    from tmussels.io.raw.given_paths import Trajectory
    from tmussels.mrd.wire import Item

SIMULATED_TR_MS = 3.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", nargs="?", metavar="IN", help=options.INPUT_HELP)
    options.add_output(parser)
    add("--host", default="127.0.0.1", help="(default: %(default)s)")
    add("--port", type=options.port, default=CLIENT_PORT, help="(default: %(default)s)")
    add(
        "--config", metavar="NAME", help=f"a chain file here, or else a chain on the server (default: {DEFAULT_CONFIG})"
    )
    add(
        "--tr",
        type=options.duration,
        metavar="MS",
        help=f"time from readout to readout (default: {SIMULATED_TR_MS:g} for a simulated scan, 0 for a file)",
    )
    options.add_timeout(parser)
    options.add_trajectory(parser)
    options.add_group(parser)
    options.add_settings(parser, "a setting, sent in the header")
    add_scan_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from tmussels.cli.tally import Tally
    from tmussels.io.attach import with_own_unit
    from tmussels.io.configuration import parse_assignments
    from tmussels.io.files.outputs import STDOUT, check_images_target, check_targets, image_sink
    from tmussels.io.site_files import SiteFiles
    from tmussels.mrd.messages import Image
    from tmussels.server.client import exchange
    from tmussels.settings import DEFINITIONS

    if args.trajectory and not args.input:
        raise InputError("--trajectory goes with a raw file; give IN")
    chosen = _config(args.config) if args.config else None
    trajectory = SiteFiles.read(vars(args)).trajectory
    values = with_own_unit(parse_assignments(args.set), trajectory)
    settings = {name: DEFINITIONS[name].write(value) for name, value in values.items()}
    tr_ms = args.tr if args.tr is not None else 0.0 if args.input else SIMULATED_TR_MS
    check_images_target(args.output)
    check_targets([args.output], args.input, args.trajectory)
    with open_console(args.output == STDOUT) as console, _scan(args, tr_ms, trajectory) as (xml, stored_config, items):
        numbers = count(1)

        def timed(image: Image, seconds: float | None) -> None:
            console.release_notes()
            place = ", ".join(f"{name} {image.head[name]}" for name in ("slice", "repetition"))
            wait = "" if seconds is None else f", {seconds:.3f} s after its last readout"
            console.result(f"image {next(numbers)}: series {image.head['image_series_index']}, {place}{wait}")

        config = chosen or stored_config or DEFAULT_CONFIG
        replies = Salvage(exchange(args.host, args.port, xml, items, config, settings, tr_ms, timed, args.timeout))
        with image_sink(args.output, xml) as sink:
            written = Tally(sink)
            for message in replies:
                console.release_notes()
                written.add(message)
        written.conclude(replies, console, args.output)
    return 0


def _config(name: str) -> str | Text:
    from tmussels.mrd.markup import decode

    if os.path.isfile(name):
        return Text(Id.CONFIG, decode(Path(name).read_bytes()).encode())
    if os.path.isabs(name) or name.startswith((".", "~")) or os.path.isdir(os.path.dirname(name) or name):
        raise InputError(f"there is no chain file {name} here; to name one on the server, leave out the folder")
    return name


@contextmanager
def _scan(
    args: argparse.Namespace, tr_ms: float, trajectory: "Trajectory | None"
) -> Iterator[tuple[str, Text | None, Iterator["Item"]]]:
    """The header, the configuration that a saved stream was sent with, and all that follows the header."""
    from tmussels.io.files.inputs import check_match, open_source
    from tmussels.mrd.markup import decode

    if not args.input:
        simulation = replace(simulation_from(args), tr_ms=tr_ms or SIMULATED_TR_MS)
        yield simulation.xml, None, simulation.messages()
        return
    _refuse_simulation_options(args)
    check_match(args.input, args.group, trajectory)
    with open_source(args.input, args.group, with_waveforms=True, trajectory=trajectory) as source:
        before: list[Text] = []
        for item in source.items:
            if not isinstance(item, Text):
                break
            if item.id == Id.HEADER:
                config = next((text for text in before if text.id == Id.CONFIG), None)
                yield decode(item.body), config, chain([text for text in before if text.id == Id.TEXT], source.items)
                return
            before.append(item)
        raise InputError(f"{args.input} holds no MRD header")


def _refuse_simulation_options(args: argparse.Namespace) -> None:
    add_scan_arguments(parser := argparse.ArgumentParser())
    for name, default in vars(parser.parse_args([])).items():
        if getattr(args, name) != default:
            raise InputError(f"--{name.replace('_', '-')} describes a simulated scan; leave it out, or leave out IN")
