"""Write the raw MRD file of a phantom in a coil array, scanned with imperfect gradients.

A readout that travels along the unit vector n really lies at nominal + [[XX, XY], [XY, YY]] n, in samples.
An earlier simulation is replaced; other raw data never are.
"""

import argparse
import math
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tmussels.cli.console import open_console
from tmussels.exceptions import InputError
from tmussels.limits import MAX_CHANNELS, MAX_MATRIX, MAX_PARTITIONS

if TYPE_CHECKING:
    from tmussels.simulator.transmission import Simulation

RADIAL_DELAY = (1.5, 1.0, -0.5)
EPI_DELAY = (0.6, 0.6, 0.1)  # smaller, as it acts on neighbouring lines with opposite signs
# By kind: its path, whether that fills a plane, a stack or a volume, and the options that only some kinds take.
KINDS = {
    "radial": ("spokes", "plane", "spokes ordering echo gradients dwell"),
    "ute": ("ute", "plane", "spokes ordering gradients dwell"),
    "spiral": ("spiral", "plane", "spokes ordering gradients dwell"),
    "epi": ("lines", "plane", ""),
    "stack": ("spokes", "stack", "spokes ordering echo gradients dwell twist skip"),
    "spiral-stack": ("spiral", "stack", "spokes ordering gradients dwell twist skip"),
    "radial3d": ("spokes", "volume", "spokes ordering echo gradients dwell"),
    "ute3d": ("ute", "volume", "spokes ordering gradients dwell"),
    "cones": ("cones", "volume", "spokes ordering gradients dwell"),
}
SHOT_PHASE = 0.5  # radians


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="RAW.h5", help="the file to write")
    add_scan_arguments(parser)


def add_scan_arguments(parser: argparse.ArgumentParser, phase: tuple[float, float] = (0, 0)) -> None:
    """The options that `simulation_from` reads."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # or argparse takes -0,5 and -1e-2 for flags
    add = parser.add_argument_group("the scan").add_argument
    add("--kind", choices=KINDS, default="radial", metavar="KIND", help=f"{', '.join(KINDS)} (default: radial)")
    add("--matrix", type=_between(16, MAX_MATRIX), metavar="N", help="side of the image (default: 128, or 48 in 3D)")
    add("--coils", type=_between(1, MAX_CHANNELS), default=8, metavar="N", help="channels (default: 8)")
    add("--frames", type=_between(1, 65536), default=1, metavar="N", help="repetitions (default: 1)")
    add("--slices", type=_between(1, MAX_PARTITIONS), metavar="N", help="(default: 1, or 8 in a stack)")
    add(
        "--spokes",
        type=_between(1, 65536),
        metavar="N",
        help="readouts in each frame (default: 201 for radial and stack, else by kind and matrix)",
    )
    add(
        "--ordering",
        metavar="NAME",
        help="golden (default for whole spokes), tiny1 to tiny99, uniform180 or uniform360",
    )
    add(
        "--echo", type=_between(0.0, 1.0), metavar="SHARE", help="of a spoke's first half (default: 1; 0 is centre-out)"
    )
    add(
        "--dwell",
        type=_between(0.5, 100.0),
        metavar="US",
        help="from sample to sample (default: 2.5; 5 for plain spokes)",
    )
    add("--twist", type=_between(-360.0, 360.0), metavar="DEGREES", help="turn of a stack from partition to partition")
    add("--skip", type=_between(1, 8), metavar="N", help="acquire a stack's central partitions and every Nth other")
    add("--no-trajectory", action="store_true", help="attach none, as vendors' converters do")
    add("--oblique", action="store_true", help="tilt the slices, and move them off the isocentre")

    add = parser.add_argument_group("its errors").add_argument
    amount = _between(-100.0, 100.0)
    defaults = "(default: {} {} {}; for EPI {} {} {})".format(*RADIAL_DELAY, *EPI_DELAY)
    gradients = "a random gradient system: delays, bandwidth, eddy currents, resonances; --delay and --phase are then 0"
    add("--gradients", type=_between(0, 2**32), metavar="SEED", help=gradients)
    add("--delay", type=amount, nargs=3, metavar=("XX", "YY", "XY"), help=f"in samples {defaults}")
    phase_help = "B0 eddy current, in radians on a readout along each axis (default: {} {})".format(*phase)
    add("--phase", type=amount, nargs=2, metavar=("X", "Y"), help=phase_help)
    parser.set_defaults(usual_phase=phase)
    add("--field", type=_between(-10.0, 10.0), default=0, metavar="RAD", help="second-order eddy field at the edge")
    add("--jitter", type=_between(0.0, 10.0), default=0, metavar="SAMPLES", help="random shift of each readout")
    add("--drift", type=amount, default=0, metavar="SAMPLES", help="delay gained from the first frame to the last")
    add("--shots", type=_between(1, 256), metavar="N", help="in each frame, each with a smooth phase of its own")
    hertz = _between(-1000.0, 1000.0)
    add(
        "--offresonance", type=hertz, nargs=2, metavar=("MEAN", "RMS"), help="a smooth field, in hertz; --seed draws it"
    )
    add("--fat", action="store_true", default=None, help="make the body's rim of fat")
    add("--tesla", type=_between(0.05, 20.0), metavar="T", help="the field strength, which brings concomitant fields")
    add("--snr", type=_between(0.001, math.inf), default=60, help="of the tissue (default: 60; inf for no noise)")
    add("--seed", type=_between(0, 2**32), default=0, metavar="N", help="of the noise (default: 0)")


def simulation_from(args: argparse.Namespace) -> "Simulation":
    """The scan that the options describe."""
    from tmussels.engine.results import Delay
    from tmussels.simulator.description import AnyScan
    from tmussels.simulator.echo_trains import EpiScan
    from tmussels.simulator.geometry import OBLIQUE, Geometry
    from tmussels.simulator.gradients import Errors
    from tmussels.simulator.hardware import random_system
    from tmussels.simulator.magnet import Magnet
    from tmussels.simulator.played import PathScan, PathStack
    from tmussels.simulator.stars import RadialScan, StackScan
    from tmussels.simulator.transmission import Simulation

    def given(*names: str) -> dict[str, Any]:
        return {name: getattr(args, name) for name in names if getattr(args, name) is not None}

    path, filled, own_options = KINDS[args.kind]
    for name in given(*KINDS["stack"][2].split()):
        if name not in own_options.split():
            raise InputError(f"--{name} does not apply to --kind {args.kind}; leave it out")
    if (fields := given("offresonance", "fat", "tesla")) and path == "lines":
        raise InputError(f"--{next(iter(fields))} does not apply to --kind epi; leave it out")
    if args.drift and args.frames == 1:
        raise InputError("--drift acts from frame to frame; give --frames too")
    has_system, is_volume = args.gradients is not None, filled == "volume"
    xx, yy, xy = args.delay or ((0, 0, 0) if has_system else EPI_DELAY if path == "lines" else RADIAL_DELAY)
    delay = Delay(xx=xx, yy=yy, xy=xy, zz=(xx + yy) / 2 * is_volume)
    phase = args.phase or ((0, 0) if has_system else args.usual_phase)
    protocol = {
        "matrix": 48 if is_volume else 128,
        **given("matrix", "coils", "frames", "slices", "snr", "seed", "shots", "spokes", "ordering", "echo", "dwell"),
        "errors": Errors(delay, phase=(phase[0], phase[1]), **given("field", "jitter", "drift")),
        "shot_phase": SHOT_PHASE if (args.shots or 1) > 1 else 0,
        "moving": True,
    }
    geometry = OBLIQUE if args.oblique else Geometry()
    if path == "lines":
        return Simulation(EpiScan(**protocol, ramp_sampling=True, navigators=3), geometry)
    if filled == "stack":
        protocol |= {"twist": math.radians(args.twist or 0), "acceleration": args.skip or 1}
    if path == "spokes":
        protocol = {"ordering": "golden", "spokes": 0 if is_volume else 201, **protocol}
    kinds: tuple[type[AnyScan], type[AnyScan]] = (RadialScan, StackScan)
    if path != "spokes" or is_volume or has_system or fields:
        kinds = (PathScan, PathStack)
        protocol |= {"path": path, "dimensions": 2 + is_volume, "turning": path == "spiral"}
        protocol |= {"system": random_system(args.gradients)} if has_system else {}
        if fields:
            offset, shim = args.offresonance or (0, 0)
            protocol["magnet"] = Magnet(abs(shim), offset, seed=args.seed, **given("fat", "tesla"))
    return Simulation(kinds[filled == "stack"](**protocol), geometry, trajectory=not args.no_trajectory)


def run(args: argparse.Namespace) -> int:
    from tmussels.io.files.outputs import HDF5_ENDINGS, check_targets, staged
    from tmussels.mrd.hdf5 import write_raw

    simulation = simulation_from(args)
    if not args.output.lower().endswith(HDF5_ENDINGS):
        raise InputError(f"the raw file is HDF5, so end its name in .h5: {args.output}")
    check_targets([args.output], None)
    if _holds_a_real_scan(path := Path(args.output)):
        raise InputError(f"{path} holds raw data that were not simulated here; choose another name")
    with open_console(stdout_is_taken=False) as console:
        with staged(path) as draft:
            write_raw(draft, simulation.xml, simulation.messages())
        console.result(f"wrote {simulation.scan.describe()} to {path}")
    return 0


def _holds_a_real_scan(path: Path) -> bool:
    from tmussels.io.files.inputs import holds_raw_data, open_source
    from tmussels.mrd.protocol import Text
    from tmussels.simulator.description import VENDOR

    if not holds_raw_data(path):
        return False
    with suppress(InputError), open_source(str(path)) as source:
        header = next(source.items)
        return not (isinstance(header, Text) and VENDOR.encode() in header.body)
    return True


def _between(low: float, high: float) -> Callable[[str], Any]:
    """An argparse type for numbers in a range; whole ones if `low` is an int."""

    def read(text: str) -> float:
        try:
            value = type(low)(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not low <= value <= high:
            kind = "whole number" if isinstance(low, int) else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {kind} from {low} to {high}")
        return value

    return read
