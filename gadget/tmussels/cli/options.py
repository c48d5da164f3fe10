"""Options that several commands share."""

import argparse
import math
from pathlib import Path

from tmussels.limits import SILENT_SECONDS
from tmussels.settings import read_number, settings_help

INPUT_HELP = "an MRD file or stream, Siemens .dat, BART .cfl or NumPy .npy; - reads standard input"
DWELL_RANGE = (0.1, 500)  # microseconds


def add_settings(parser: argparse.ArgumentParser, help: str) -> None:
    """Add --set and --settings. Both append to `args.set`: --set as text, and --settings as a Path."""
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=f"{help}; may be repeated")
    parser.add_argument(
        "--settings",
        action="append",
        dest="set",
        type=Path,
        metavar="FILE",
        help="settings as lines of NAME=VALUE, JSON, a chain or an earlier JSON report; --set wins over them",
    )
    parser.epilog = settings_help()


def settings_files(args: argparse.Namespace) -> list[Path]:
    return [given for given in args.set if isinstance(given, Path)]


def add_group(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--group",
        metavar="NAME",
        help="of several scans in IN: the HDF5 group, or the number of the Siemens measurement",
    )


def add_trajectory(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trajectory",
        metavar="FILE",
        help="a Pulseq .seq, a .cfl or .npy in cycles per field of view, or a text file of angles",
    )


def add_girf(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--girf", metavar="FILE", help="the scanner's gradient response (GIRF), as .npz or .mat")


def add_output(parser: argparse.ArgumentParser, required: bool = True) -> None:
    parser.add_argument(
        "-o",
        "--output",
        required=required,
        metavar="OUT",
        help="the images: .h5, .png, .gif, .nii.gz, .npy, .cfl, a folder ending in / for DICOM, "
        "or - or a named pipe for an MRD stream",
    )


def add_timeout(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--timeout",
        type=_timeout,
        default=SILENT_SECONDS,
        metavar="SECONDS",
        help="end a scan whose other side is silent for so long (default: %(default)g; 0 waits for ever)",
    )


def _timeout(text: str) -> float:
    """Read a timeout in seconds, of which 0 means no limit."""
    return duration(text) or math.inf


def port(text: str) -> int:
    if not text.strip().isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)


def count(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def dwell(text: str) -> float:
    """Read a dwell time in microseconds. The range refuses one that is in seconds, and most that are in nanoseconds."""
    shortest, longest = DWELL_RANGE
    value = read_number(text)
    if value is None or not shortest <= value < longest:
        raise argparse.ArgumentTypeError(f"{text!r} is not a dwell time in microseconds, from {shortest} to {longest}")
    return value


def duration(text: str) -> float:
    """Read a time with a decimal point or comma. The unit is the option's own."""
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1e6:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1000000")
    return value
