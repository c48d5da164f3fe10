"""Fat turns in phase along a readout. That is the patient's doing, and no error of the gradients."""

import numpy as np

import tmussels

MATRIX, SPOKES, DWELL = 80, 126, 2.5e-6
FAT_HERTZ, ECHO_TIME = -420.0, 1.23e-3


def ellipse(k, width, height):
    """The spectrum at k [..., (kx, ky)] of a uniform ellipse with these half axes."""
    from scipy.special import j1

    radius = np.hypot(width * k[..., 0], height * k[..., 1]) + 1e-9
    return width * height * j1(2 * np.pi * radius) / radius


def test_a_thin_layer_of_fat_gets_no_girf():
    angles = np.arange(SPOKES) * np.radians(111.246)
    directions = np.stack([np.cos(angles), np.sin(angles)], 1)[:, None]
    index = np.arange(-MATRIX, MATRIX)
    k = directions * index[:, None] / 2
    fat_phase = np.exp(2j * np.pi * FAT_HERTZ * (ECHO_TIME + index * DWELL))
    coils = []
    for slope in ((0.4, 0.2), (-0.3, 0.4), (0.1, -0.5)):
        seen = k + 0.45 * directions - slope
        water = ellipse(seen, 0.42, 0.30)
        coils.append(water + (ellipse(seen, 0.45, 0.33) - water) * fat_phase)
    noise = 1e-4 * np.random.default_rng(0).normal(size=(3, *k.shape)) @ [1, 1j]
    found = tmussels.estimate_errors(np.array(coils) + noise, k[..., ::-1], dwell=DWELL * 1e6)
    assert found.applied == ("align",)
    assert np.abs(found.coord - (k + 0.45 * directions)[..., ::-1]).max() < 0.03
