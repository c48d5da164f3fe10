"""Reconstruct a raw file, correcting its trajectory from the data alone.

An earlier output is replaced once the new one is whole; raw data never are. If the input breaks off,
the complete frames are still written, and the exit status is 1.
"""

import argparse
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from tmussels.commands import options
from tmussels.commands.console import Salvage, open_console
from tmussels.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="IN", help="an MRD file (HDF5) or MRD stream; - reads standard input")
    options.add_output(parser)
    parser.add_argument(
        "--report", action="append", default=[], metavar="R", help="what was corrected: .json or .html; may be repeated"
    )
    options.add_group(parser)
    options.add_settings(parser, "a setting, which wins over any in the file")


def run(args: argparse.Namespace) -> int:
    from tmussels.links.files import open_source
    from tmussels.links.opening import open_scan
    from tmussels.links.outputs import STDOUT, check_images_target, check_targets, image_sink
    from tmussels.links.reports import ReportedScan, is_page
    from tmussels.stream.scan import Frame
    from tmussels.stream.sources import parse_assignments

    settings, reports = parse_assignments(args.set), [Path(name) for name in args.report]
    for path in reports:
        is_page(path)
    with open_console(args.output == STDOUT) as console, open_source(args.input, args.group) as source:
        check_targets([args.output, *args.report], args.input)
        check_images_target(args.output)
        if (opened := open_scan(source.items, command=settings)) is None:
            raise InputError(f"{args.input} holds no MRD header and no readouts")
        console.show_progress(source.readouts or opened.header.expected_readouts)
        taken = _Counted(opened.messages)
        scan = ReportedScan(replace(opened, messages=iter(taken)), reports)
        frames, n_images = Salvage(output for output in scan.outputs() if isinstance(output, Frame)), 0
        with image_sink(args.output, opened.header.xml) as sink:
            for frame in frames:
                for image in scan.images(frame):
                    sink.add(image)
                    n_images += 1
                if scan.report:
                    scan.report.add(frame)
                console.image_done(taken.readouts)
        scan.write(frames.failure)
        frames.conclude(console, n_images, args.output)
    return 0


class _Counted:
    def __init__(self, messages: Iterable[Any]) -> None:
        self._messages = messages
        self.readouts = 0

    def __iter__(self) -> Iterator[Any]:
        from tmussels.stream.messages import Readout

        for message in self._messages:
            self.readouts += isinstance(message, Readout)
            yield message
