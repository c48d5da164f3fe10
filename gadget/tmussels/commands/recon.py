"""Reconstruct a raw file, correcting its trajectory from the data alone.

An earlier output is replaced once the new one is whole; raw data never are. If the scan fails part of the way
through, the frames before that are still written, and the exit status is 1.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from tmussels.commands import options
from tmussels.commands.console import Salvage, open_console
from tmussels.exceptions import InputError

if TYPE_CHECKING:
    from tmussels.frames.images.reconstruction import Reconstruction
    from tmussels.mrd.header import Header


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="IN", help=options.INPUT_HELP)
    options.add_output(parser)
    add("--report", action="append", default=[], metavar="R", help="what was found: .json or .html; may be repeated")
    add("--corrected-raw", metavar="COPY.h5", help="also write a copy of IN with the estimated trajectory and phases")
    options.add_group(parser)
    options.add_settings(parser, "a setting, which wins over any in the file")


def run(args: argparse.Namespace) -> int:
    from tmussels.doors.configuration import parse_assignments
    from tmussels.doors.files.inputs import open_source
    from tmussels.doors.files.outputs import STDOUT, image_sink
    from tmussels.doors.files.report_files import ReportFiles
    from tmussels.doors.opening import open_scan
    from tmussels.frames.scan import Reconstruction, reconstruct_scan

    settings = parse_assignments(args.set)
    _check_outputs(args)
    with open_console(args.output == STDOUT) as console, open_source(args.input, args.group) as source:
        if (scan := open_scan(source.items, command=settings)) is None:
            raise InputError(f"{args.input} holds no MRD header and no readouts")
        reports = ReportFiles([Path(name) for name in args.report], scan.settings)
        readouts = console.progress(scan.messages, source.readouts or scan.header.expected_readouts)
        outputs = reconstruct_scan(scan.header, scan.settings, readouts, compare=reports.compares)
        frames, n_images = Salvage(output for output in outputs if isinstance(output, Reconstruction)), 0
        with _raw_copy(args, scan.header) as add_to_copy:
            with image_sink(args.output, scan.header.xml) as sink:
                for frame in frames:
                    for image in frame.images:
                        sink.add(image)
                        n_images += 1
                    reports.add(frame)
                    add_to_copy(frame)
                    console.release_notes()
            reports.write(frames.failure)
            frames.conclude(console, n_images, args.output)
        for name in filter(None, [*args.report, args.corrected_raw]):
            console.result(f"wrote {name}")
    return 0


def _check_outputs(args: argparse.Namespace) -> None:
    from tmussels.doors.files.outputs import HDF5_ENDINGS, check_images_target, check_targets
    from tmussels.doors.files.report_files import is_page

    copies = [] if args.corrected_raw is None else [args.corrected_raw]
    for name in args.report:
        is_page(Path(name))
    for name in copies:
        if not name.lower().endswith(HDF5_ENDINGS):
            raise InputError(f"--corrected-raw writes HDF5; end {name} in .h5")
        if args.input == "-" or (os.path.exists(args.input) and not os.path.isfile(args.input)):
            raise InputError("--corrected-raw reads IN twice, so IN must be a file and not a pipe")
    for name in (args.output, *copies):
        check_images_target(name)
    check_targets([args.output, *args.report, *copies], args.input)


@contextmanager
def _raw_copy(args: argparse.Namespace, header: "Header") -> Iterator[Callable[["Reconstruction"], None]]:
    """Yield where to put each frame, and write --corrected-raw if the block ends well."""
    if args.corrected_raw is None:
        yield lambda _: None
        return
    from tmussels.doors.files.corrected_raw import Corrections
    from tmussels.doors.files.inputs import open_source
    from tmussels.doors.files.outputs import staged
    from tmussels.mrd.hdf5 import write_raw

    if header.encoding.is_epi:
        raise InputError("--corrected-raw is for radial scans; EPI lines get no estimated trajectory")
    with closing(Corrections()) as corrections:
        yield corrections.add
        with (
            open_source(args.input, args.group, with_waveforms=True) as again,
            staged(Path(args.corrected_raw)) as draft,
        ):
            write_raw(draft, header.xml, corrections.applied_to(again.items))
