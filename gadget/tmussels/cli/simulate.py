"""Write the raw MRD file of a body in a coil array, scanned with imperfect gradients.

The field of view is 256 mm, slices are 5 mm thick, and readouts are twice oversampled. Eight noise readouts come first,
and an ECG runs beside the scan. An earlier simulation is replaced; other raw data never are.
"""

import argparse
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tmussels.cli.console import open_console
from tmussels.exceptions import InputError
from tmussels.limits import MAX_CHANNELS, MAX_MATRIX, MAX_PARTITIONS

if TYPE_CHECKING:
    from tmussels.simulator.gradients import Errors
    from tmussels.simulator.header import AnyScan
    from tmussels.simulator.image_body import ImageBody
    from tmussels.simulator.mrd_stream import Simulation

RADIAL_DELAY = (1.5, 1.0, -0.5)  # samples: the default xx, yy and xy
EPI_DELAY = (0.6, 0.6, 0.1)  # smaller, because the delay acts on neighbouring lines with opposite signs
SHOT_PHASE = 0.5  # radians, root mean square, in a scan of several shots


@dataclass(frozen=True)
class ScanKind:
    """One value of --kind."""

    path: str  # the shape of a readout: lines for EPI, or else as in `PathScan.path`
    coverage: str  # what the readouts fill: a plane, a stack or a volume
    options: tuple[str, ...]  # the options of `_OPTIONS_BY_KIND` that apply


_OPTIONS_BY_KIND = ("spokes", "ordering", "echo", "gradients", "dwell", "twist", "skip", "sector")
_NON_CARTESIAN = ("spokes", "ordering", "gradients", "dwell")
KINDS = {
    "radial": ScanKind("spokes", "plane", (*_NON_CARTESIAN, "echo", "sector")),
    "ute": ScanKind("ute", "plane", _NON_CARTESIAN),
    "spiral": ScanKind("spiral", "plane", _NON_CARTESIAN),
    "epi": ScanKind("lines", "plane", ()),
    "stack": ScanKind("spokes", "stack", _OPTIONS_BY_KIND),
    "spiral-stack": ScanKind("spiral", "stack", (*_NON_CARTESIAN, "twist", "skip")),
    "radial3d": ScanKind("spokes", "volume", (*_NON_CARTESIAN, "echo")),
    "ute3d": ScanKind("ute", "volume", _NON_CARTESIAN),
    "cones": ScanKind("cones", "volume", _NON_CARTESIAN),
}
_MAGNET_OPTIONS = ("offresonance", "fat", "tesla")
_NOT_WITH_CHEST = ("body", "move", "shots", "twist", "skip", "field", *_MAGNET_OPTIONS)
CHEST_CYCLES = {"heartbeat": 10, "breathing": 6}  # that a frame of the chest lasts by default
CHEST_SPIRAL_ARMS = 48  # that would fill k-space; short arms fit into the time from one readout to the next


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, metavar="RAW.h5", help="The raw MRD file to write.")
    add_scan_arguments(parser)


def add_scan_arguments(parser: argparse.ArgumentParser, phase: tuple[float, float] = (0, 0)) -> None:
    """Add the options that `simulation_from` reads. `phase` is the command's default for --phase, in radians."""
    parser._negative_number_matcher = re.compile(r"-\.?\d")  # or argparse takes -0,5 and -1e-2 for flags
    _add_protocol_arguments(parser)
    _add_error_arguments(parser, phase)
    _add_body_arguments(parser)


def _add_protocol_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the simulated scan").add_argument
    add(
        "--kind",
        choices=KINDS,
        default="radial",
        metavar="KIND",
        help="The trajectory. In slices: radial (whole spokes), ute (centre-out spokes, sampled on the ramp), spiral "
        "or epi (sampled on the ramps, with three navigators). In a stack of partitions: stack (of stars) or "
        "spiral-stack. In a volume: radial3d, ute3d or cones. (default: radial)",
    )
    add(
        "--matrix",
        type=_between(16, MAX_MATRIX),
        metavar="N",
        help="The pixels along each side of the image. (default: 128, or 48 in a volume)",
    )
    add("--coils", type=_between(1, MAX_CHANNELS), default=8, metavar="N", help="The receive channels. (default: 8)")
    add("--frames", type=_between(1, 65536), default=1, metavar="N", help="The scan's repetitions. (default: 1)")
    add(
        "--slices",
        type=_between(1, MAX_PARTITIONS),
        metavar="N",
        help="The number of 2D slices, or of a stack's partitions. (default: 1, or 8 in a stack)",
    )
    add(
        "--spokes",
        type=_between(1, 65536),
        metavar="N",
        help="The spokes, spiral arms or cones in each frame of a slice, partition or volume. Fewer spiral arms are "
        "longer ones. (default, for a matrix of M: 201 for radial and stack, 3.14 M for ute, 16 for spirals, 1.6 M^2 "
        "for ute3d, and 0.8 M^2 for radial3d and cones)",
    )
    add(
        "--ordering",
        metavar="NAME",
        help="The order of the readouts' angles: golden, the tiny golden angles tiny1 to tiny99, or equal steps over "
        "a half or a whole circle, uniform180 or uniform360. (default: golden for whole spokes and for the chest, "
        "else uniform360)",
    )
    add(
        "--echo",
        type=_between(0.0, 1.0),
        metavar="SHARE",
        help="The share of a spoke's first half that is acquired: 1 is a full echo, less is a partial echo, and 0 is "
        "centre-out. (default: 1)",
    )
    add(
        "--dwell",
        type=_between(0.5, 100.0),
        metavar="US",
        help="The microseconds from sample to sample. (default: 2.5; 5 for radial and stack without --gradients, "
        "--offresonance, --fat or --tesla)",
    )
    add(
        "--twist",
        type=_between(-360.0, 360.0),
        metavar="DEGREES",
        help="Turn each partition of a stack by this angle against the one before. (default: 0)",
    )
    add(
        "--skip",
        type=_between(1, 8),
        metavar="N",
        help="Undersample a stack along kz: acquire the four central partitions and every Nth of the others.",
    )
    add("--no-trajectory", action="store_true", help="Attach no trajectory to the readouts, as vendors' converters do.")
    add("--oblique", action="store_true", help="Tilt the slices, and move them off the isocentre.")


def _add_error_arguments(parser: argparse.ArgumentParser, phase: tuple[float, float]) -> None:
    description = "A readout travels along the unit vector n = (cos a, sin a). Shifts are in readout samples."
    add = parser.add_argument_group("its errors", description).add_argument
    amount = _between(-100.0, 100.0)
    add(
        "--delay",
        type=amount,
        nargs=3,
        metavar=("XX", "YY", "XY"),
        help="Gradient delays, which shift a readout by [[XX, XY], [XY, YY]] n. A late gradient has a negative delay. "
        "On ramps and curves the shift is one in time, and in a volume ZZ is the mean of XX and YY. "
        "(default: {} {} {}; for EPI {} {} {})".format(*RADIAL_DELAY, *EPI_DELAY),
    )
    add(
        "--phase",
        type=amount,
        nargs=2,
        metavar=("X", "Y"),
        help="A B0 eddy current, which adds the phase X cos a + Y sin a, in radians, at the gradient's full strength. "
        "(default: {} {})".format(*phase),
    )
    parser.set_defaults(default_phase=phase)
    add(
        "--sector",
        type=amount,
        nargs=2,
        action="append",
        metavar=("X", "Y"),
        help="The error that T-MUSSELS models: all spokes in one sector of angles are shifted by (X, Y). Give it once "
        "for each sector, as in --sector 0.6 -0.4 --sector -0.5 0.5. The sectors divide the angles from 0 to 180 "
        "degrees equally, and opposite spokes share a sector. For radial and stack. --delay and --phase are then 0 "
        "unless you give them.",
    )
    add(
        "--gradients",
        type=_between(0, 2**32),
        metavar="SEED",
        help="Play the waveforms through a random gradient system, in which each axis has a delay, a bandwidth, eddy "
        "currents and mechanical resonances. Each seed gives another system. Not for EPI. --delay and --phase are "
        "then 0 unless you give them.",
    )
    add(
        "--field",
        type=_between(-10.0, 10.0),
        default=0,
        metavar="RAD",
        help="A second-order eddy field, which adds the phase RAD ((x^2 - y^2) cos a + 2xy sin a), where x and y are "
        "-1 and 1 at the image's edges. For radial, stack and epi, without --gradients.",
    )
    add(
        "--jitter",
        type=_between(0.0, 10.0),
        default=0,
        metavar="SAMPLES",
        help="Shift each readout at random, with this standard deviation along each axis.",
    )
    add(
        "--drift",
        type=amount,
        default=0,
        metavar="SAMPLES",
        help="Let the delays XX and YY grow by this much from the first frame to the last. It needs --frames.",
    )
    add(
        "--shots",
        type=_between(1, 256),
        metavar="N",
        help="Cut each frame into N runs of readouts, or N interleaved EPI trains. Each has a smooth random phase of "
        f"about {SHOT_PHASE} radians, and its number in the segment counter.",
    )
    add(
        "--move",
        type=_between(0.0, 50.0),
        metavar="PIXELS",
        help="Move the body like a rigid head, which jerks three times and drifts during each frame. It shifts by up "
        "to PIXELS along each axis, and turns as far at its scalp. Not for stacks or EPI.",
    )
    add(
        "--offresonance",
        type=_between(-1000.0, 1000.0),
        nargs=2,
        metavar=("MEAN", "RMS"),
        help="A smooth random off-resonance field with this mean and this spread around it, in hertz. Not for EPI.",
    )
    add("--fat", action="store_true", default=None, help="Make the phantom's rim of fat. Not for volumes or EPI.")
    add(
        "--tesla",
        type=_between(0.05, 20.0),
        metavar="T",
        help="Add the concomitant fields of this field strength. For radial, ute and spiral.",
    )
    add(
        "--snr",
        type=_between(0.001, math.inf),
        default=60,
        help="The signal-to-noise ratio that the mean tissue would have in a fully sampled Cartesian image; inf gives "
        "no noise. (default: 60)",
    )
    add(
        "--seed",
        type=_between(0, 2**32),
        default=0,
        metavar="N",
        help="The seed of the noise, and of all else that is random but the gradient system. (default: 0)",
    )


def _add_body_arguments(parser: argparse.ArgumentParser) -> None:
    description = (
        "The default is a phantom with an upright F at its upper left, so that a flip shows. A bright spot moves with "
        "each slice and frame, so that a wrong order shows too."
    )
    add = parser.add_argument_group("its body", description).add_argument
    add(
        "--body",
        metavar="FILE",
        help="Scan your own image: a PNG or JPEG picture, a .npy array [y, x] or [z, y, x], or a NIfTI file, which is "
        "turned to axial slices and keeps the shape of its voxels. It may be real or complex and of any size; its "
        "longest side fills the field of view. radial3d, ute3d and cones need a volume. The other kinds take their "
        "slices at equal steps through a volume, or its middle slice if they have one.",
    )
    add(
        "--heartbeat",
        type=_between(40.0, 180.0),
        metavar="RATE",
        help="Scan a chest whose heart beats RATE times a minute, slightly unevenly, and record its ECG. A frame lasts "
        f"{CHEST_CYCLES['heartbeat']} beats unless you give --spokes. Not for EPI.",
    )
    add(
        "--breathing",
        type=_between(6.0, 30.0),
        metavar="RATE",
        help="Scan a chest that takes RATE breaths a minute, in which the liver slides by 15 mm. A frame lasts "
        f"{CHEST_CYCLES['breathing']} breaths unless you give --spokes. Not for EPI.",
    )
    add("--no-ecg", action="store_true", help="With --heartbeat, record no ECG and no triggers, to try self-gating.")


def simulation_from(args: argparse.Namespace) -> "Simulation":
    """Build the scan that the options of `add_scan_arguments` describe."""
    from tmussels.simulator.epi import EpiScan
    from tmussels.simulator.geometry import OBLIQUE, Geometry
    from tmussels.simulator.mrd_stream import Simulation

    kind = KINDS[args.kind]
    _check_options(args, kind)
    protocol = _given(args, "matrix", "coils", "frames", "slices", "snr", "seed", "shots")
    protocol |= _given(args, "spokes", "ordering", "echo", "dwell")
    protocol.setdefault("matrix", 48 if kind.coverage == "volume" else 128)
    protocol["errors"] = _gradient_errors(args, kind)
    protocol["shot_phase"] = SHOT_PHASE if protocol.get("shots", 1) > 1 else 0
    protocol["moving"] = True
    if args.body is not None:
        protocol["phantom"] = _users_body(args, kind)
    geometry = OBLIQUE if args.oblique else Geometry()
    if kind.path == "lines":
        return Simulation(EpiScan(**protocol, ramp_sampling=True, navigators=3), geometry)
    simulation = Simulation(_non_cartesian_scan(args, kind, protocol), geometry, trajectory=not args.no_trajectory)
    return _of_chest(args, simulation) if args.heartbeat or args.breathing else simulation


def _users_body(args: argparse.Namespace, kind: ScanKind) -> "ImageBody":
    from tmussels.io.raw.body_file import read_body

    is_volume = kind.coverage == "volume"
    body = read_body(args.body, needs_middle_slice=not is_volume)
    if is_volume and len(body.values) == 1:
        raise InputError(f"--kind {args.kind} scans a volume, and the body {args.body} is one plane; give a volume")
    return body


def _of_chest(args: argparse.Namespace, still: "Simulation") -> "Simulation":
    """The same scan of a chest, in golden angles and over several cycles unless the options say otherwise."""
    from tmussels.simulator.living import LivingSimulation
    from tmussels.simulator.physiology import Physiology

    seconds = max(60 * CHEST_CYCLES[name] / rate for name, rate in _given(args, *CHEST_CYCLES).items())
    n_partitions = len(getattr(still.scan, "kz", [0]))
    changes: dict[str, Any] = {"ordering": args.ordering or "golden"}
    changes["spokes"] = args.spokes or round(1000 * seconds / (still.tr_ms * n_partitions))
    if KINDS[args.kind].path == "spiral":
        changes["arms"] = CHEST_SPIRAL_ARMS
    physiology = Physiology(args.heartbeat or 0, args.breathing or 0, args.seed)
    scan = replace(still.scan, **changes)
    return LivingSimulation(scan, still.geometry, still.trajectory, physiology=physiology, has_ecg=not args.no_ecg)


def _given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Return the named options that have a value."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def _check_options(args: argparse.Namespace, kind: ScanKind) -> None:
    """Refuse options that would have no effect on this kind of scan."""
    unsupported = [name for name in _given(args, *_OPTIONS_BY_KIND) if name not in kind.options]
    if kind.path == "lines":
        unsupported.extend(_given(args, *_MAGNET_OPTIONS, *CHEST_CYCLES))
    if kind.path == "lines" or kind.coverage == "stack":
        unsupported.extend(_given(args, "move"))
    if unsupported:
        raise InputError(f"--{unsupported[0]} does not apply to --kind {args.kind}; leave it out")
    excluded = [name for name in _NOT_WITH_CHEST if getattr(args, name)]
    if excluded and (args.heartbeat or args.breathing):
        raise InputError(f"--{excluded[0]} is not simulated together with a heartbeat or breathing; leave it out")
    if args.body and args.fat:
        raise InputError("--fat needs the rim of the phantom, which --body replaces; leave one of them out")
    with_waveform = list(_given(args, "gradients", *_MAGNET_OPTIONS))
    if args.sector and with_waveform:
        raise InputError(f"--sector is not simulated together with --{with_waveform[0]}; leave one of them out")
    if args.no_ecg and not args.heartbeat:
        raise InputError("--no-ecg is about a beating heart; give --heartbeat too")
    if args.drift and args.frames == 1:
        raise InputError("--drift acts from frame to frame; give --frames too")


def _gradient_errors(args: argparse.Namespace, kind: ScanKind) -> "Errors":
    """Return the errors to put in. With --gradients or --sector, the delay and the phase default to zero."""
    from tmussels.engine.results import Delay
    from tmussels.simulator.gradients import Errors

    if args.gradients is None and not args.sector:
        default_delay = EPI_DELAY if kind.path == "lines" else RADIAL_DELAY
        default_phase = args.default_phase
    else:
        default_delay = (0, 0, 0)
        default_phase = (0, 0)
    xx, yy, xy = args.delay or default_delay
    zz = (xx + yy) / 2 if kind.coverage == "volume" else 0.0
    phase_x, phase_y = args.phase or default_phase
    delay = Delay(xx=xx, yy=yy, xy=xy, zz=zz)
    sectors = tuple((x, y) for x, y in args.sector or ())
    return Errors(delay, phase=(phase_x, phase_y), sectors=sectors, **_given(args, "field", "jitter", "drift"))


def _non_cartesian_scan(args: argparse.Namespace, kind: ScanKind, common: dict[str, Any]) -> "AnyScan":
    """Build a scan from the fields that every kind has in `common`, and the options of its own kind."""
    from tmussels.simulator.hardware import random_system
    from tmussels.simulator.magnet import Magnet
    from tmussels.simulator.noncartesian import PathScan, PathStack
    from tmussels.simulator.radial import RadialScan, StackScan

    is_stack = kind.coverage == "stack"
    is_volume = kind.coverage == "volume"
    has_system = args.gradients is not None
    has_magnet = bool(_given(args, *_MAGNET_OPTIONS))
    protocol = dict(common)
    protocol["head_movement"] = args.move or 0.0
    if is_stack:
        protocol["twist"] = math.radians(args.twist or 0)
        protocol["acceleration"] = args.skip or 1
    if kind.path == "spokes":
        protocol.setdefault("ordering", "golden")
        protocol.setdefault("spokes", 0 if is_volume else 201)
        if not (is_volume or has_system or has_magnet):  # plain spokes need no gradient waveform
            return StackScan(**protocol) if is_stack else RadialScan(**protocol)

    protocol["path"] = kind.path
    protocol["dimensions"] = 3 if is_volume else 2
    protocol["turning"] = kind.path == "spiral"
    if has_system:
        protocol["system"] = random_system(args.gradients)
    if has_magnet:
        mean_hz, rms_hz = args.offresonance or (0, 0)
        protocol["magnet"] = Magnet(abs(rms_hz), mean_hz, seed=args.seed, **_given(args, "fat", "tesla"))
    return PathStack(**protocol) if is_stack else PathScan(**protocol)


def run(args: argparse.Namespace) -> int:
    from tmussels.io.files.drafts import atomic_write
    from tmussels.io.files.outputs import HDF5_ENDINGS, takes_stdout
    from tmussels.io.files.targets import check_targets
    from tmussels.mrd.hdf5 import write_raw

    simulation = simulation_from(args)
    if not args.output.lower().endswith(HDF5_ENDINGS):
        raise InputError(f"the raw file is HDF5, so end its name in .h5: {args.output}")
    check_targets([args.output], args.body, simulated=True)
    path = Path(args.output)
    with open_console(takes_stdout(args.output)) as console:
        with atomic_write(path) as draft:
            write_raw(draft, simulation.xml, simulation.messages())
        console.result(f"wrote {simulation.scan.describe()} to {path}")
    return 0


def _between(low: float, high: float) -> Callable[[str], Any]:
    """Return an argparse type for numbers from `low` to `high`. The numbers must be whole if `low` is an int."""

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
