"""The setting `shading`."""

import numpy as np
import pytest

from tmussels.mrd.header import parse_header
from tmussels.settings import Settings
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.noncartesian import PathScan
from tmussels.simulator.radial import RadialScan
from tmussels.stream.images.shading import find_shading
from tmussels.stream.pipeline import reconstruct_scan


def test_one_gain_evens_out_a_series_from_coils_on_one_side():
    simulation = Simulation(RadialScan(matrix=64, coils=8, spokes=101, frames=2, snr=200), noise_readouts=0)

    def readouts():
        for readout in simulation.readouts():
            readout.data = readout.data[:2] * np.float32(1 + readout.head["idx"]["repetition"])
            yield readout

    def images(shading):
        frames = reconstruct_scan(parse_header(simulation.xml), Settings(method="none", shading=shading), readouts())
        return np.array([frame.image.data[0, 0] for frame in frames])

    kept = images("keep")
    removed = images("remove")
    truth = simulation.scan.truth()
    assert relative_error(removed[0], truth) < 0.5 * relative_error(kept[0], truth)
    np.testing.assert_allclose(removed[1] * kept[0], removed[0] * kept[1], rtol=1e-4)


@pytest.mark.parametrize("slope", [0, 1])
def test_a_volume_is_evened_along_z_too_and_an_even_one_stays(slope):
    truth = abs(PathScan(matrix=48, dimensions=3).truth())
    shaded = truth * np.exp(slope * np.linspace(-1, 1, 48))[:, None, None]
    shading = find_shading(list(shaded))
    assert relative_error(shaded * [shading.gain(truth.shape, z) for z in range(48)], truth) < 0.05


def test_blank_images_give_no_gain():
    assert find_shading([np.zeros((32, 32))]) is None
