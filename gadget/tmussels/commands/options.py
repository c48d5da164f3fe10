"""Options that several commands share."""

import argparse
import math

from tmussels.limits import SILENT_SECONDS
from tmussels.settings import settings_help

INPUT_HELP = "an MRD file (HDF5) or MRD stream; - reads standard input"


def add_settings(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help=f"{help}; may be repeated")
    parser.epilog = settings_help()


def add_group(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--group", metavar="NAME", help="the HDF5 group to read, if the file holds several scans")


def add_output(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="the images: .h5, .png, .gif, .nii.gz, a folder ending in / for DICOM, or - for an MRD stream",
    )


def add_timeout(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--timeout",
        type=lambda text: duration(text) or math.inf,
        default=SILENT_SECONDS,
        metavar="SECONDS",
        help="end a scan whose other side is silent for so long (default: %(default)g; 0 waits for ever)",
    )


def port(text: str) -> int:
    if not text.strip().isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not a port from 0 to 65535")
    return int(text)


def count(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def duration(text: str) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not 0 <= value <= 1e6:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1000000")
    return value
