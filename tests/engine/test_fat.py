"""Fat turns in phase along a readout. That is the patient's doing, and no error of the gradients."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j1

import tmussels
from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import KData
from tmussels.engine.estimators.girf import fitters
from tmussels.engine.estimators.girf.fit_data import MultiscaleData
from tmussels.engine.estimators.girf.gauss_newton import GaussNewtonFit
from tmussels.engine.estimators.girf.nuisance import layers_under_skin
from tmussels.engine.estimators.girf.prior import WIDTHS, prior_knowledge
from tmussels.engine.estimators.girf.stages import ALIGNED_STAGES
from tmussels.engine.estimators.radial_delay.estimator import spoke_filters
from tmussels.engine.operators.grid import Grid

MATRIX, SPOKES, DWELL = 80, 126, 2.5e-6
FAT_HERTZ, ECHO_TIME = -420.0, 1.23e-3
ANGLES = np.arange(SPOKES) * np.radians(111.246)
DIRECTIONS = np.stack([np.cos(ANGLES), np.sin(ANGLES)], 1)[:, None]
INDEX = np.arange(-MATRIX, MATRIX)
K = DIRECTIONS * INDEX[:, None] / 2


def ellipse(k, width, height):
    """The spectrum at k [..., (kx, ky)] of a uniform ellipse with these half axes."""
    radius = np.hypot(width * k[..., 0], height * k[..., 1]) + 1e-9
    return width * height * j1(2 * np.pi * radius) / radius


def under_fat(true_k, echo_time=ECHO_TIME):
    """Samples [coil, spoke, sample] of water under a thin layer of fat."""
    fat_phase = np.exp(2j * np.pi * FAT_HERTZ * (echo_time + INDEX * DWELL))
    coils = []
    for slope in ((0.4, 0.2), (-0.3, 0.4), (0.1, -0.5)):
        water = ellipse(true_k - slope, 0.42, 0.30)
        coils.append(water + (ellipse(true_k - slope, 0.45, 0.33) - water) * fat_phase)
    return np.array(coils) + 1e-4 * np.random.default_rng(0).normal(size=(3, *K.shape)) @ [1, 1j]


@pytest.mark.parametrize("least_effect", [fitters.MIN_SCORE_TEST_EFFECT, 0])
def test_a_thin_layer_of_fat_gets_no_girf_even_if_it_is_fitted(monkeypatch, least_effect):
    monkeypatch.setattr(fitters, "MIN_SCORE_TEST_EFFECT", least_effect)
    true_k = K + 0.45 * DIRECTIONS
    found = tmussels.estimate_errors(under_fat(true_k), K[..., ::-1], dwell=DWELL * 1e6)
    assert found.applied == ("align",)
    assert np.abs(found.coord - true_k[..., ::-1]).max() < 0.03


def test_the_term_for_fat_takes_up_what_a_girf_would_otherwise_mimic():
    samples = under_fat(K, echo_time=-1 / FAT_HERTZ).astype(np.complex64)
    frame = KData(samples, K.astype(np.float32), dwell=DWELL * 1e6)
    data = MultiscaleData(frame, Survey(np.full(3, 2e-8), 0.5, (1.0, 1.0)), frame.k)

    def false_effect(allows_fat):
        fit = GaussNewtonFit(spoke_filters(frame), np.zeros(WIDTHS.shape), prior_knowledge(None))
        return fit.run(data, *(replace(stage, allows_fat=allows_fat) for stage in ALIGNED_STAGES)).effect

    assert false_effect(True) < 0.5 * false_effect(False)


def test_the_layers_lie_under_the_skin_and_not_around_a_lung():
    grid = Grid((96, 96), (1.0, 1.0))
    radius = np.hypot(*grid.positions())
    chest = (radius < 0.45) & (radius > 0.1)
    thin, thick = layers_under_skin(chest.astype(np.complex64), grid)
    assert thin[abs(radius - 0.445) < 0.005].min() > 0.7
    assert thick[radius < 0.15].max() < 0.01
    assert thin[abs(radius - 0.39) < 0.01].max() < thick[abs(radius - 0.39) < 0.01].min()
