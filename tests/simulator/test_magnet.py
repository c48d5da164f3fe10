"""Fields along the readout, against a sum over pixels that takes the size of the whole field vector."""

import numpy as np
import pytest

from support.arrays import distance
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.magnet import GAMMA, Magnet, fat_fraction_map
from tmussels.simulator.noncartesian import PathScan

SMALL = {"matrix": 16, "coils": 1, "snr": np.inf, "spokes": 2}


@pytest.mark.parametrize("path", ["spiral", "spiral-in"])
def test_a_slice_sees_the_shim_fat_and_concomitant_fields(path):
    magnet = Magnet(shim=150, offset=80, fat=True, tesla=0.1, echo_time=2)
    scan = PathScan(**SMALL, path=path, magnet=magnet, geometry=OBLIQUE, dwell=4)
    positions = scan.subject.positions
    k = scan.k()
    step = scan.dwell * 1e-6
    u, v = np.meshgrid(positions, positions)
    x, y, z = np.tensordot(OBLIQUE.directions[:2].T, [u, v], 1) * 0.256 + np.reshape(OBLIQUE.position, (3, 1, 1)) / 1e3
    gx, gy, gz = np.moveaxis(np.gradient(k, step, axis=1) @ OBLIQUE.directions[:2], -1, 0)[..., None, None]
    across = np.hypot(gx * z - gz * x / 2, gy * z - gz * y / 2) / (0.256 * GAMMA)
    rates = GAMMA * (np.hypot(magnet.tesla, across) - magnet.tesla)
    gained = (np.cumsum(rates, 1) - rates / 2) * step
    seconds = ((np.arange(k.shape[1]) - scan.centre_sample) * step + 2e-3)[:, None, None]
    cycles = np.tensordot(k, [u, v], 1) + magnet.hertz(positions) * seconds + gained - gained[:, [scan.centre_sample]]
    fat = fat_fraction_map(scan.phantom, positions)
    body = scan.magnetisation(0, 0) * (1 - fat + fat * np.exp(2j * np.pi * 3.4e-6 * 0.1 * GAMMA * seconds))
    expected = (body * scan.subject.fine_maps[0] * np.exp(-2j * np.pi * cycles)).sum((-2, -1)) / 4

    assert distance(scan.acquire().samples[0], expected) < 1e-3
    assert distance(scan.acquire(perfect=True).samples[0], expected) > 0.3


def test_a_volume_turns_with_the_centre_frequency():
    scan = PathScan(**SMALL, path="cones", dimensions=3, frames=2, magnet=Magnet(offset=300, drift=200))
    plain = scan.acquire(1, perfect=True).samples
    turn = np.exp(-2j * np.pi * 500 * np.arange(plain.shape[-1]) * 2.5e-6)
    assert distance(scan.acquire(1).samples, plain * turn) < 1e-4
