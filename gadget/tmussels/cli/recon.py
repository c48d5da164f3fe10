"""Reconstruct a raw file, correcting its trajectory from the data alone.

An earlier output is replaced once the new one is whole; raw data and other files never are. If the scan fails part of
the way through, the frames before that are still written, and the exit status is 1.
"""

import argparse
import gc
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tmussels.cli import options
from tmussels.cli.console import CountingSink, UntilFailure, open_console
from tmussels.exceptions import InputError
from tmussels.logs import ScanWarnings
from tmussels.settings import Settings, Values

if TYPE_CHECKING:
    from tmussels.io.files.inputs import Source
    from tmussels.io.files.outputs import Sink
    from tmussels.io.opening import OpenedScan
    from tmussels.io.raw.trajectories import Trajectory
    from tmussels.mrd.header import Header
    from tmussels.stream.images.reconstruction import Reconstruction

LENGTHY_VOXELS = 1 << 21  # an image of this many voxels takes long enough for progress to be logged

_TakeFrame = Callable[["Reconstruction"], None]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", metavar="IN", help=options.INPUT_HELP)
    options.add_output(parser, required=False)
    options.add_trajectory(parser)
    add(
        "--dwell",
        type=options.dwell,
        metavar="US",
        help="The microseconds from sample to sample, which off-resonance and a GIRF need. A .cfl or .npy has no dwell "
        "time; that of any other file is replaced.",
    )
    options.add_girf(parser)
    add(
        "--fieldmap",
        metavar="FILE",
        help="A map of the off-resonance in hertz: a .npy [y, x] or [z, y, x] of any size across the field of view, or "
        "a NIfTI file, which is placed by its affine. Pixels of 0 or NaN count as unknown. Without a map, the field "
        "is estimated from the scan. Not for EPI.",
    )
    add(
        "--report",
        action="append",
        default=[],
        metavar="FILE",
        help="Write what was found: a .html page with the images before and after, or .json for scripts. Repeat the "
        "option for both.",
    )
    add(
        "--corrected-raw",
        metavar="COPY",
        help="Also write the raw data with their true trajectory and corrected phases, for your own reconstruction: as "
        "MRD in NAME.h5, or for BART in NAME.cfl and NAME_traj.cfl. IN is read twice, so it cannot be a pipe. Not "
        "for EPI.",
    )
    parser.set_defaults(usage_error=parser.error)
    options.add_group(parser)
    options.add_settings(parser, "Choose one of the settings below. It wins over any that the raw file holds")


def run(args: argparse.Namespace) -> int:
    with _importing():
        from tmussels.engine.stopwatch import watching
        from tmussels.io.configuration import parse_assignments
        from tmussels.io.files.outputs import takes_stdout
        from tmussels.io.files.report_files import ReportFiles
        from tmussels.io.site_files import SiteFiles
        from tmussels.report.summary import Summary
        from tmussels.stream.gating.request import GatingRequest
        from tmussels.stream.pipeline import Output, Reconstruction, reconstruct_into

    _check_outputs(args, Settings())
    with open_console(takes_stdout(args.output)) as console, ScanWarnings() as warnings, ExitStack() as stack:
        typed_settings = parse_assignments(args.set)
        files = SiteFiles.read(vars(args))
        source, scan = _open_input(stack, args, typed_settings, files.trajectory)
        reports = ReportFiles([Path(name) for name in args.report], scan.settings)
        summary = Summary(is_correction_on=scan.settings.method != "none")

        lengthy = math.prod(scan.header.encoding.recon.matrix) >= LENGTHY_VOXELS
        if lengthy or console.has_bar:
            stack.enter_context(watching(console.stage))
        n_readouts = source.readouts or scan.header.expected_readouts
        readouts = console.progress(scan.messages, n_readouts, lengthy)
        outputs: UntilFailure[Output] = UntilFailure()

        binned_header = GatingRequest.of(scan.header, scan.settings).announced_in(scan.header)
        written_scan = replace(scan, header=binned_header) if scan.settings.sends_readouts else scan
        with ExitStack() as after_copy, _raw_copy(args, binned_header, files.trajectory) as add_to_copy:
            with _output_sink(args.output, written_scan) as (sink, add_to_output):
                written = CountingSink(sink)

                def write(pipeline: Iterator[Output]) -> None:
                    for output in outputs.of(pipeline):
                        if isinstance(output, Reconstruction):
                            for image in output.images:
                                written.add(image)
                            reports.add(output)
                            summary.add(output)
                            add_to_output(output)
                            add_to_copy(output)
                        else:
                            written.add(output)
                        console.release_notes()

                reconstruct_into(
                    write,
                    scan.header,
                    scan.settings,
                    readouts,
                    reports.needs_uncorrected,
                    files.girf,
                    warnings.of_caller,
                    files.fieldmap,
                )
            # The reports are written last, because writing the copy may add warnings.
            after_copy.callback(reports.write, outputs.failure, warnings.all)
            console.end_progress()
            if not outputs.failure:
                console.result(f"verdict: {summary.verdict()}")
            written.conclude(outputs, console, args.output)

        for name in filter(None, [*args.report, args.corrected_raw, *_bart_trajectories(args, scan.settings)]):
            console.result(f"wrote {name}")
        for line in summary.lines():
            console.result(line)
    return 0


@contextmanager
def _importing() -> Iterator[None]:
    """Modules last for ever, so keep the garbage collector from searching them. That saves a tenth of the start-up."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _open_input(
    stack: ExitStack, args: argparse.Namespace, typed_settings: Values, trajectory: "Trajectory | None"
) -> "tuple[Source, OpenedScan]":
    """Open IN until `stack` is closed, and read the header and the settings.

    Waveforms are read only if the output is corrected readouts, beside which they are stored, or for gating.
    """
    from tmussels.io.attach import with_trajectory_unit
    from tmussels.io.files.bart_readouts import is_cfl
    from tmussels.io.files.inputs import check_trajectory_matches, is_pipe, open_source
    from tmussels.io.files.outputs import STDOUT, check_takes_readouts
    from tmussels.io.opening import open_scan
    from tmussels.stream.gating.request import GatingRequest

    settings = with_trajectory_unit(typed_settings, trajectory)
    check_trajectory_matches(args.input, args.group, trajectory)

    def open_file(with_waveforms: bool) -> "tuple[Source, OpenedScan]":
        source = stack.enter_context(open_source(args.input, args.group, with_waveforms, trajectory, args.dwell))
        scan = open_scan(source.items, command=settings)
        if scan is None:
            raise InputError(f"{args.input} holds no MRD header and no readouts")
        return source, scan

    user_wants_readouts = Settings(**typed_settings).sends_readouts
    source, scan = open_file(with_waveforms=user_wants_readouts)
    if _bart_trajectories(args, scan.settings):
        if scan.settings.downstream == "gridding":
            raise InputError("downstream=gridding shapes the readouts for Gadgetron; leave it out to write a .cfl")
        _check_outputs(args, scan.settings)
    if scan.settings.sends_readouts:
        if args.corrected_raw:
            raise InputError("with output=readouts, -o takes the corrected readouts; leave out --corrected-raw")
        if not is_cfl(args.output):
            check_takes_readouts(args.output or STDOUT)
    needs_waveforms = scan.settings.sends_readouts or GatingRequest.of(scan.header, scan.settings).n_phases
    if needs_waveforms and not user_wants_readouts and not is_pipe(args.input):  # only the header could show this
        return open_file(with_waveforms=True)
    return source, scan


def _check_outputs(args: argparse.Namespace, settings: Settings) -> None:
    """Refuse outputs that cannot be written, before any work is done. `settings` are those known so far."""
    from tmussels.io.files.inputs import is_pipe
    from tmussels.io.files.outputs import HDF5_ENDINGS, image_ending
    from tmussels.io.files.report_files import is_html_report
    from tmussels.io.files.targets import check_targets

    images = [] if args.output is None else [args.output]
    copies = [] if args.corrected_raw is None else [args.corrected_raw]
    if not (images or copies or args.report):
        args.usage_error("there is nothing to write; give -o/--output, --report or --corrected-raw")
    for name in args.report:
        is_html_report(Path(name))  # raises for an unknown ending
    for name in copies:
        if not name.lower().endswith((*HDF5_ENDINGS, ".cfl")):
            raise InputError(f"--corrected-raw writes HDF5 or BART's arrays; end {name} in .h5 or .cfl")
        if is_pipe(args.input):
            raise InputError("--corrected-raw reads IN twice, so IN must be a file and not a pipe")
    for name in images:
        image_ending(name)  # raises for an unknown ending
    inputs = [args.input, args.trajectory, args.girf, args.fieldmap, *options.settings_files(args)]
    check_targets([*images, *args.report, *copies, *_bart_trajectories(args, settings)], *inputs)


def _bart_trajectories(args: argparse.Namespace, settings: Settings) -> list[str]:
    """Return the name of the trajectory that goes with corrected readouts in a .cfl, if there is such an output."""
    from tmussels.io.files.bart_readouts import is_cfl, trajectory_name

    readouts = args.output if settings.sends_readouts else args.corrected_raw
    return [trajectory_name(readouts)] if is_cfl(readouts) else []


@contextmanager
def _output_sink(name: str | None, scan: "OpenedScan") -> Iterator[tuple["Sink", _TakeFrame]]:
    """Yield the sink of -o, and a function that takes each frame before that frame's readouts."""
    from tmussels.io.files.bart_readouts import bart_readouts, is_cfl
    from tmussels.io.files.outputs import image_sink

    if name and is_cfl(name) and scan.settings.sends_readouts:
        with bart_readouts(name) as readouts:
            yield readouts, readouts.add_frame
    else:
        with image_sink(name, scan.header.xml) as sink:
            yield sink, lambda _: None


@contextmanager
def _raw_copy(args: argparse.Namespace, header: "Header", trajectory: "Trajectory | None") -> Iterator[_TakeFrame]:
    """Yield a function that takes each frame's corrections, and write --corrected-raw if the block ends well."""
    if args.corrected_raw is None:
        yield lambda _: None
        return
    from tmussels.io.files.corrected_raw import corrected_copy
    from tmussels.io.files.inputs import open_source

    if header.encoding.is_epi:
        raise InputError("--corrected-raw is for radial, spiral and 3D scans; EPI lines get no estimated trajectory")
    second_reading = open_source(args.input, args.group, with_waveforms=True, trajectory=trajectory, dwell=args.dwell)
    with corrected_copy(args.corrected_raw, header.xml, second_reading) as add_frame:
        yield add_frame
