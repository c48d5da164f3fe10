"""Pulseq sequences, written with pypulseq, and streams of readouts to attach them to."""

from pathlib import Path

import numpy as np
import pytest

from tmussels.io.attach import attach_trajectory
from tmussels.io.raw.trajectory_file import read_trajectory
from tmussels.mrd.header import parse_header
from tmussels.mrd.messages import READOUT_HEAD, Readout, blank_head
from tmussels.mrd.wire import header_message

pp = pytest.importorskip("pypulseq")

FOV = 0.2  # metres
N = 16  # pixels
DWELL = 2e-5  # seconds
SLICE_GRADIENT = 2e5  # Hz/m
SYSTEM = pp.Opts(max_grad=1e9, max_slew=1e14)
ADC = pp.make_adc(N, dwell=DWELL, delay=1e-5)
RADII = np.arange(N) + 0.5 - N / 2  # of a spoke's samples, in cycles per field of view
READ_AREA = N + 0.5  # The readout gradient's area with its ramps, in cycles per field of view.


def lobes(way, area, flat=1e-4):
    """Trapezoids of this area, in cycles per field of view, along `way` (x, y[, z])."""
    shape = {"rise_time": 1e-5, "flat_time": flat, "system": SYSTEM}
    amplitudes = np.multiply(way, area / FOV / (flat + 1e-5))
    return [pp.make_trapezoid(axis, amplitude=a, **shape) for axis, a in zip("xyz", amplitudes, strict=False) if a]


def excite(hertz=0.0):
    """The blocks of a slice-selective pulse at this frequency offset, and of its rephaser."""
    pulse = pp.make_block_pulse(0.2, duration=1e-4, delay=1e-5, freq_offset=hertz, use="excitation")
    return [[pulse, *lobes((0, 0, 1), SLICE_GRADIENT * 11e-5 * FOV)], lobes((0, 0, -1), SLICE_GRADIENT * 5.5e-5 * FOV)]


def read(way, *extra):
    """One block's events: a readout gradient along `way`, the ADC, and any `extra` events."""
    return [*lobes(way, READ_AREA, N * DWELL), ADC, *extra]


def direction(angle):
    return np.array([np.cos(angle), np.sin(angle)])


def spoke(angle, *extra, hertz=0.0):
    """The blocks of one excitation and one full spoke."""
    return [*excite(hertz), lobes(direction(angle), -READ_AREA / 2), read(direction(angle), *extra)]


def train(lines=N, navigators=0, hertz=0.0):
    """The blocks of one EPI shot, whose lines rise from ky = -N / 2."""
    blocks = [*excite(hertz), lobes([(-1) ** navigators], -READ_AREA / 2)]
    blocks += [read([(-1) ** (navigators - n)]) for n in range(navigators)]
    for n in range(lines):
        blocks += [lobes((0, 1), 1 if n else -N / 2), read([(-1) ** n])]
    return blocks


def label(name, value, action="SET"):
    return pp.make_label(name, action, value)


def save(blocks, fov=(FOV, FOV, 0.005), **options):
    """Write the blocks to scan.seq, and return pypulseq's sequence."""
    sequence = pp.Sequence(SYSTEM)
    for events in blocks:
        sequence.add_block(*events)
    if fov:
        sequence.set_definition("FOV", list(fov))
    sequence.write("scan.seq", create_signature=False, check_timing=False, **options)
    return sequence


def edit(change):
    """Pass the text of scan.seq through the function `change`."""
    Path("scan.seq").write_text(change(Path("scan.seq").read_text()))


def header(vendor="", limits=""):
    """The MRD header of a protocol that knows nothing of the sequence."""
    space = "<matrixSize><x>64</x><y>64</y><z>1</z></matrixSize>"
    space += "<fieldOfView_mm><x>300</x><y>300</y><z>3</z></fieldOfView_mm>"
    return (
        f"<ismrmrdHeader><acquisitionSystemInformation><systemVendor>{vendor}</systemVendor>"
        f"</acquisitionSystemInformation><encoding><encodedSpace>{space}</encodedSpace>"
        f"<reconSpace>{space}</reconSpace>{limits}</encoding></ismrmrdHeader>"
    )


def readouts(data, flags=0):
    """Readouts from data [readout][[channel,] sample], counted as by a scanner that knows nothing of the sequence."""
    made = []
    for line, samples in enumerate(data):
        head = blank_head(READOUT_HEAD)
        head["flags"] = flags
        head["idx"]["kspace_encode_step_1"] = line
        head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
        made.append(Readout(head, np.atleast_2d(samples).astype(np.complex64)))
        head["active_channels"], head["number_of_samples"] = made[-1].data.shape
    return made


def numbered(count, length=N):
    """Readouts whose samples all hold the readout's number."""
    return readouts(np.arange(count)[:, None] + np.zeros(length))


def attach(given, xml=None, trajectory="scan.seq"):
    """Attach a trajectory file to the `given` readouts. Returns the new header and the new readouts."""
    text, *found = attach_trajectory([header_message(xml or header()), *given], read_trajectory(trajectory))
    return parse_header(text.body), found


def counter(found, name):
    return [int(readout.head["idx"][name]) for readout in found]
