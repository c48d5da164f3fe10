"""Options that several commands share."""

import argparse
import math
from pathlib import Path

from tmussels.limits import SILENT_SECONDS
from tmussels.settings import read_number, settings_help

INPUT_HELP = (
    "The raw data: MRD as HDF5 or as a stream, Siemens .dat, BART .cfl [1, sample, readout, coil], or complex NumPy "
    ".npy [coil, readout, sample], which may have frames first. It may be a named pipe, and - reads standard input."
)
SENT_IN_HEADER = "Choose one of the settings below. It is sent in the header, so it also reaches distributed workers"
DWELL_RANGE = (0.1, 500)  # microseconds


def add_settings(parser: argparse.ArgumentParser, help: str) -> None:
    """Add --set and --settings. Both append to `args.set`: --set as text, and --settings as a Path."""
    parser.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help=f"{help}. Repeat the option for each setting."
    )
    parser.add_argument(
        "--settings",
        action="append",
        dest="set",
        type=Path,
        metavar="FILE",
        help="Read settings from a file: lines of NAME=VALUE, a client's JSON, a Gadgetron chain, or an earlier JSON "
        "report, whose settings are repeated. --set wins over the file.",
    )
    parser.epilog = settings_help()


def settings_files(args: argparse.Namespace) -> list[Path]:
    return [given for given in args.set if isinstance(given, Path)]


def add_group(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--group",
        metavar="NAME",
        help="Choose one of several scans in IN, by its HDF5 group or by its Siemens measurement's number from 1. "
        "(default: the group dataset or the only one with readouts; the last measurement)",
    )


def add_trajectory(parser: argparse.ArgumentParser, scope: str = "") -> None:
    parser.add_argument(
        "--trajectory",
        metavar="FILE",
        help="The nominal trajectory, in place of any that the readouts have: a Pulseq .seq, a BART .cfl "
        "[3, sample, readout], a NumPy .npy [readout, sample, (kx, ky[, kz])], or a text file with each spoke's "
        f"angle. Arrays are in cycles per field of view, and in the order of acquisition. {scope}",
    )


def add_girf(parser: argparse.ArgumentParser, scope: str = "") -> None:
    parser.add_argument(
        "--girf",
        metavar="FILE",
        help="The scanner's gradient impulse response function (GIRF) as .npz or .mat, measured or from `tmussels "
        "learn`. It is applied before the scan's own fit, and helps most on sparse or inward spirals and noisy "
        "scans. It needs the readouts' dwell time, and is not used for EPI or with method=none. A file that the scan "
        f"contradicts, or that was learnt on another scanner, is dropped with a warning. {scope}",
    )


def add_output(parser: argparse.ArgumentParser, required: bool = True) -> None:
    optional = "" if required else " It may be left out with --report or --corrected-raw."
    parser.add_argument(
        "-o",
        "--output",
        required=required,
        metavar="OUT",
        help="Where to write the images. The ending chooses the format: .h5 for MRD, .png for one sheet, .gif for a "
        "loop, .nii or .nii.gz for NIfTI, .npy for NumPy, .cfl for BART, or / for a new or empty folder of DICOM "
        f"files. - or a named pipe gets an MRD stream.{optional}",
    )


def add_address(parser: argparse.ArgumentParser, default_port: int) -> None:
    """Add --host and --port, for a command that connects to a server."""
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="The name or address of the server or Gadgetron. (default: %(default)s)")
    add("--port", type=port, default=default_port, help="The TCP port on which it listens. (default: %(default)s)")


def add_timeout(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--timeout",
        type=_timeout,
        default=SILENT_SECONDS,
        metavar="SECONDS",
        help="End a scan if the other side is silent for so long. Raise it for a protocol with long pauses; 0 waits "
        "for ever. (default: %(default)g)",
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
