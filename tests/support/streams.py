"""Simulated streams that tests can spoil, and a look at what the stream layer makes of them."""

from dataclasses import dataclass, replace
from functools import cache
from unittest import mock
from xml.etree import ElementTree

import numpy as np

from tmussels.engine.data import StackData
from tmussels.engine.results import Delay, Diagnostics, Result
from tmussels.mrd.header import parse_header
from tmussels.mrd.messages import COUNTERS, READOUT_HEAD, Readout
from tmussels.settings import Settings
from tmussels.simulator.gradients import Errors
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.radial import RadialScan
from tmussels.stream.images.reconstruction import Reconstruction
from tmussels.stream.pipeline import reconstruct_scan

DELAYS = Errors(delay=Delay(xx=1.5, yy=1.0, xy=-0.5))
BASE = RadialScan(matrix=64, coils=4, spokes=101)
SMALL = RadialScan(matrix=32, coils=3, spokes=21)

_COUNTER_NAMES = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"}


@dataclass
class Stream:
    xml: str
    readouts: list

    def set(self, where=slice(None), **values):
        """Set header fields and counters, each to a value or a function of the readout's place among those chosen."""
        for n, readout in enumerate(self.readouts[where]):
            for name, value in values.items():
                field = _COUNTER_NAMES.get(name, name)
                record = readout.head["idx"] if field in COUNTERS.names else readout.head
                record[field] = value(n) if callable(value) else value
        return self

    def change(self, data=None, traj=None, where=slice(None)):
        """Apply functions to the samples and the trajectory of each readout."""
        for readout in self.readouts[where]:
            if data:
                readout.data = np.array(data(readout.data), np.complex64)
            if traj:
                readout.traj = np.array(traj(readout.traj), np.float32)
        return self

    def header(self, texts):
        """Set the text of elements, by their path from the root; None removes one."""
        root = ElementTree.fromstring(self.xml.replace(' xmlns="http://www.ismrm.org/ISMRMRD"', ""))
        for path, text in texts.items():
            parent = element = root
            for tag in path.split("/"):
                parent, element = element, element.find(tag)
                element = ElementTree.SubElement(parent, tag) if element is None else element
            if text is None:
                parent.remove(element)
            else:
                element.text = str(text)
        self.xml = ElementTree.tostring(root, encoding="unicode")
        return self

    def limit(self, name, maximum):
        return self.header({f"encoding/encodingLimits/{name}/maximum": maximum})

    def space(self, name, **sides):
        """Set the `matrix` or `fov` of encodedSpace or reconSpace."""
        tags = {"matrix": "matrixSize", "fov": "fieldOfView_mm"}
        return self.header(
            {
                f"encoding/{name}Space/{tags[what]}/{axis}": value
                for what, values in sides.items()
                for axis, value in zip("xyz", values, strict=False)
            }
        )

    def pick(self, order):
        self.readouts = [self.readouts[n] for n in order]
        return self

    def frames(self, messages=None, **settings):
        """Frames as they come, from the real reconstruction."""
        messages = self.readouts if messages is None else messages
        return reconstruct_scan(parse_header(self.xml), Settings(**settings), messages)

    def image(self, **settings):
        (frame,) = self.frames(**settings)
        return frame.image.data[0, 0]

    def read(self, messages=None, into=None, **settings):
        """What the reconstruction is handed for each image. A stand-in takes its place."""
        seen, handed, taken = [] if into is None else into, [], 0

        class StandIn:
            def __init__(self, kdata, grid, settings, scan, origin):
                self.grid = grid

            def study(self, data):
                pass

            def images(self, data):
                handed[:] = self, data
                result = Result(np.ones(self.grid.shape, np.complex64), Diagnostics())
                return [result] * (data.slices if isinstance(data, StackData) else 1)

        def counted():
            nonlocal taken
            for message in self.readouts if messages is None else messages:
                taken += 1
                yield message
            taken += 1

        with mock.patch("tmussels.stream.series_cache.new_series", StandIn):
            for frame in self.frames(counted(), **settings):
                seen.append(Seen(frame, *handed, taken))
        return seen

    def only(self, **settings):
        """What the reconstruction is handed for the scan's one image."""
        (seen,) = self.read(**settings)
        return seen.data


@dataclass
class Seen:
    frame: Reconstruction
    series: object
    data: object  # Frame, Stack or EchoTrain
    after: int  # messages taken before the image came; the end of the stream counts as one

    @property
    def head(self):
        return self.frame.image.head

    @property
    def warnings(self):
        return " ".join(self.frame.warnings)


def stream(scan=SMALL, trajectory=None, noise_readouts=0, **changes):
    """A stream of its own for each call, of `scan` with `changes`."""
    xml, readouts = _simulated(replace(scan, **changes), trajectory, noise_readouts)
    return Stream(xml, [copy_of(readout) for readout in readouts])


@cache
def _simulated(scan, trajectory, noise_readouts):
    simulation = Simulation(scan, trajectory=trajectory, noise_readouts=noise_readouts)
    return simulation.xml, list(simulation.readouts())


def copy_of(readout):
    head = np.frombuffer(bytearray(readout.head.tobytes()), READOUT_HEAD)[0]
    return Readout(head, readout.data.copy(), None if readout.traj is None else readout.traj.copy())


def star(angles, scan=SMALL, per_frame=None):
    """A stream with no trajectory, of spokes at any angles [spoke]."""
    per_frame = per_frame or len(angles)

    class Star(RadialScan):
        def angles(self, frame=0):
            return angles[frame * per_frame : (frame + 1) * per_frame]

    fields = {name: getattr(scan, name) for name in scan.__dataclass_fields__ if name in vars(scan)}
    made = Star(**fields | {"spokes": per_frame, "frames": len(angles) // per_frame})
    simulation = Simulation(made, trajectory=False, noise_readouts=0)
    return Stream(simulation.xml, list(simulation.readouts()))


def angle_error(seen, angles):
    """The largest difference, in degrees, between the directions of travel that were read and `angles`."""
    travel = np.concatenate([item.data.k[:, -1] - item.data.k[:, 0] for item in seen]) @ [1, 1j]
    return np.degrees(np.abs(np.angle(travel * np.exp(-1j * angles)))).max()


def assert_same(found, expected):
    """Two frames hold the same samples at the same places."""
    np.testing.assert_allclose(found.k, expected.k, atol=2e-3)
    np.testing.assert_allclose(found.samples, expected.samples, atol=1e-5 * np.abs(expected.samples).max())


def difference(image, truth):
    """NRMSE of the magnitudes, up to a factor."""
    image, truth = np.abs(image).astype(float), np.abs(truth)
    return np.linalg.norm(image * np.vdot(image, truth) / np.vdot(image, image) - truth) / np.linalg.norm(truth)
