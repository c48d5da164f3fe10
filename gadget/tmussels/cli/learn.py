"""Learn a scanner's gradient response (GIRF) from its routine scans, for the --girf of `recon` and `serve`.

Every scan of spokes, UTE or spirals shows a part of it; different trajectories and tilts add the most. A scan that
cannot be read, is from another scanner or disagrees with the rest is skipped, with the reason.
"""

import argparse
from contextlib import closing
from pathlib import Path

from tmussels.cli import options
from tmussels.cli.console import open_console
from tmussels.exceptions import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "scans",
        nargs="+",
        metavar="IN",
        help="The raw scans: MRD files or streams, such as those of `serve --save`, or Siemens .dat. They need a dwell "
        "time. A scan that is given twice counts twice.",
    )
    add(
        "-o", "--output", required=True, metavar="FILE.npz", help="Where to write the GIRF. It holds no patient detail."
    )
    add(
        "--girf",
        metavar="EARLIER.npz",
        help="Start from this GIRF: the scans add to one that was learnt, or mend one that was measured.",
    )
    add(
        "--report",
        metavar="FILE.html",
        help="Also write a page that plots each axis' response with its uncertainty, names the axes and frequencies "
        "that the scans have not shown, and lists each scan's delays by date.",
    )
    options.add_trajectory(parser, "It serves every scan.")
    options.add_settings(parser, "Choose one of the settings below, for every scan")


def run(args: argparse.Namespace) -> int:
    from tmussels.engine.estimators.girf.learning import Learning
    from tmussels.io.configuration import parse_assignments
    from tmussels.io.files.drafts import atomic_write
    from tmussels.io.files.routine_scans import RoutineScans
    from tmussels.io.files.targets import check_targets
    from tmussels.io.raw.girf_file import write_girf
    from tmussels.io.site_files import SiteFiles
    from tmussels.report.girf_page import girf_page, undetermined_bands

    output_is_npz = args.output.lower().endswith(".npz")
    report_is_html = not args.report or args.report.lower().endswith((".html", ".htm"))
    if not (output_is_npz and report_is_html):
        raise InputError("learn writes a response that ends in .npz, and a report that ends in .html")
    check_targets(filter(None, [args.output, args.report]), *args.scans, args.trajectory, *options.settings_files(args))
    files = SiteFiles.read(vars(args))
    settings = parse_assignments(args.set)
    with open_console(stdout_is_taken=False) as console, closing(Learning(files.girf)) as learning:
        scans = RoutineScans(learning, files, settings)
        for number, name in enumerate(args.scans, 1):
            outcome = scans.add(number, name)
            console.result(f"scan {number} of {len(args.scans)}, {name}: {outcome}")
        if not scans.n_used:
            raise InputError("no scan showed the gradients' response, so nothing was written")
        posterior, outliers = learning.conclude()
        for number in outliers:
            outcome = scans.reject_outlier(number)
            console.result(f"scan {number}, {args.scans[number - 1]}: {outcome}")
        girf = learning.girf(posterior)
        with atomic_write(Path(args.output)) as draft:
            write_girf(draft, girf, scans.scanner)
        console.result(f"wrote {args.output}, from {scans.n_used} of {len(args.scans)} scans")
        if args.report:
            with atomic_write(Path(args.report)) as draft:
                draft.write_text(girf_page(girf, scans.delays_by_date()), encoding="utf-8")
            console.result(f"wrote {args.report}")
        for line in undetermined_bands(girf):
            console.result(f"not shown: {line}")
    return 0
