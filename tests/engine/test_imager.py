"""The regularisation of the SENSE image."""

import numpy as np
import pytest

from tmussels.engine.imaging.sense_model import wiener_penalty
from tmussels.engine.operators.encoding import Encoding
from tmussels.engine.operators.grid import Grid, lengths


@pytest.mark.parametrize("seed", range(4))
def test_one_faint_sample_at_the_edge_of_k_space_does_not_set_the_penalty_there(seed):
    k = np.random.default_rng(seed).uniform(-40, 40, (20, 500, 2)).astype(np.float32)
    samples = (lengths(k) < lengths(k).max())[None].astype(np.complex64)
    encoding = Encoding(k, np.ones(k.shape[:2]), Grid((128, 128), (1.0, 1.0)))
    penalty = wiener_penalty(encoding, samples, np.array([0.01]))
    assert penalty[0, :56].max() < 0.01
