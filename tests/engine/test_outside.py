"""A bright arm beside the field of view."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j1

from support.arrays import DELAY, error, series
from tmussels.engine.algorithms.rovir import DIMMED, MAY_STREAK
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

SCAN = RadialScan(matrix=48, coils=8, spokes=75, snr=40, errors=DELAY, phantom=random_phantom(1))


def with_arm(scan, times, place, sensitivities):
    """A disc that is `times` as bright as the body, by its exact Fourier transform."""
    kdata = scan.acquire()
    k = scan.true_k()
    radius = 0.09
    body = (
        np.linalg.norm(kdata.samples, axis=0).max() / (np.abs(scan.truth()) > 0.1 * np.abs(scan.truth()).max()).mean()
    )
    rho = 2 * np.pi * radius * np.linalg.norm(k, axis=-1) + 1e-9
    disc = times * body * np.pi * radius**2 * 2 * j1(rho) / rho * np.exp(-2j * np.pi * k @ place)
    seen = np.multiply.outer(sensitivities / np.linalg.norm(sensitivities), disc)
    return replace(kdata, samples=(kdata.samples + seen).astype(np.complex64))


@pytest.mark.parametrize("times", [30, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("place", "sensitivities"), [((0.75, 0.1), np.eye(8)[2]), ((-0.2, 0.65), 0.5j ** np.arange(8))]
)
def test_a_bright_arm_leaves_no_streaks(times, place, sensitivities):
    alone = series(SCAN).reconstruct(SCAN.acquire())
    result = series(SCAN).reconstruct(with_arm(SCAN, times, place, sensitivities))
    assert error(result.image, SCAN.truth()) < error(alone.image, SCAN.truth()) + 0.03
    assert result.diagnostics.warnings == (DIMMED,)


def test_one_coil_cannot_suppress_the_arm_and_warns():
    scan = replace(SCAN, coils=1)
    assert MAY_STREAK in series(scan).reconstruct(with_arm(scan, 100, (0.75, 0.1), np.ones(1))).diagnostics.warnings


@pytest.mark.parametrize("seed", range(3))
def test_a_body_wider_than_the_field_of_view_is_left_alone(seed):
    scan = replace(SCAN, phantom=random_phantom(seed, 1.7))
    result = series(scan, method="none").reconstruct(scan.acquire())
    assert DIMMED not in result.diagnostics.warnings
