"""The factor along the readout, against the direct sum."""

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

from support.arrays import distance, random_complex
from tmussels.engine.data import MagnetGeometry
from tmussels.engine.estimators.b0.concomitant import Concomitant
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.grid import Grid
from tmussels.engine.operators.phase_maps import PhaseMaps
from tmussels.engine.operators.readout_phase import ReadoutPhase
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.magnet import GAMMA

SECONDS = np.linspace(0, 0.01, 150, dtype=np.float32)


def off_resonance(grid, hertz):
    x, y = grid.positions()[:2]
    return ReadoutPhase((hertz * np.sin(4 * x + 9 * y * y))[None].astype(np.float32), SECONDS[None, None], grid)


@pytest.mark.parametrize("shape", [(20, 17), (10, 12, 11)])
@pytest.mark.parametrize("has_shots", [False, True])
def test_the_encoding_equals_the_direct_sum_and_has_its_adjoint(shape, has_shots):
    rng = np.random.default_rng(0)
    grid = Grid(shape, (0.7, 0.9, 1.0)[-len(shape) :])
    k = (rng.uniform(-0.5, 0.5, (4, len(SECONDS), len(shape))) / grid.pixel[::-1]).astype(np.float32)
    own = (SECONDS * np.cos(300 * SECONDS + np.arange(4)[:, None])).astype(np.float32)  # a course for each readout
    fields = off_resonance(grid, 120) + ReadoutPhase(200 * grid.positions()[-1:] ** 2, own[None], grid)
    shots = PhaseMaps.of_segments(np.arange(4) % 2, random_complex(1, 2, *shape), grid) if has_shots else None
    weights = rng.uniform(0.1, 1, k.shape[:2])
    cycles = np.tensordot(k, grid.positions(), 1) + np.tensordot(fields.courses, fields.maps, (0, 0))
    matrix = np.exp(-2j * np.pi * cycles) * (np.tensordot(shots.mixing, shots.maps, 1)[:, None] if shots else 1)
    matrix = matrix.reshape(weights.size, -1)
    encoding = Encoding(k, weights, grid, shots, fields)
    image = random_complex(2, 1, *shape)
    samples = random_complex(3, 1, *weights.shape)

    back = matrix.conj().T * encoding.weights.ravel()
    assert distance(encoding.forward(image).ravel(), matrix @ image.ravel()) < 0.01
    assert distance(encoding.normal(image).ravel(), back @ (matrix @ image.ravel())) < 0.015
    there = np.vdot(samples * encoding.weights, encoding.forward(image))
    assert np.vdot(encoding.adjoint(samples), image) == pytest.approx(there, rel=1e-3)


def test_the_number_of_terms_follows_the_field_and_the_tolerance():
    grid = Grid((32, 32), (1.0, 1.0))
    counts = [len(off_resonance(grid, hertz).terms(grid)[0]) for hertz in (0, 10, 100, 400)]
    assert counts[0] == 1 and counts == sorted(set(counts)) and counts[-1] <= 14
    fields = off_resonance(grid, 100)
    maps, courses = fields.terms(grid, 1e-4)
    exact = np.exp(-2j * np.pi * np.multiply.outer(fields.maps[0], SECONDS))
    assert distance(np.tensordot(maps, courses[:, 0], (0, 0)), exact) < 3e-4


@pytest.mark.parametrize("shape", [(6, 5), (4, 6, 5)])
def test_concomitant_phase_is_that_of_the_whole_fields_strength(shape):
    tesla = 0.55
    dwell = 4.0
    grid = Grid(shape, (1.0,) * len(shape))
    bore = MagnetGeometry(tesla * GAMMA, np.array([0.02, -0.03, 0.06]), OBLIQUE.directions, 0.25)
    times = np.linspace(0, 1, 400)[:, None]
    axes = bore.directions[: len(shape)]
    k = 30 * times * np.sin(times * np.array([9, 13, 5])[: len(shape)] + np.arange(len(shape)))
    found = Concomitant().phase(k[None], dwell, bore, grid, 0)

    x, y, z = bore.position[:, None] + axes.T @ grid.positions().reshape(len(shape), -1) * bore.metres
    gx, gy, gz = (np.gradient(k, dwell * 1e-6, axis=0) @ axes / (bore.metres * GAMMA)).T[..., None]
    along = tesla + gx * x + gy * y + gz * z  # Maxwell's equations add the other two components
    hertz = GAMMA * (np.sqrt(along**2 + (gx * z - gz * x / 2) ** 2 + (gy * z - gz * y / 2) ** 2) - along)
    cycles = cumulative_trapezoid(hertz, dx=dwell * 1e-6, axis=0, initial=0)
    assert distance(np.tensordot(found.courses[:, 0], found.maps, (0, 0)).reshape(cycles.shape), cycles) < 0.01
