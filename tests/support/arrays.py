"""Scans as arrays, and how far an image is from the truth."""

from dataclasses import replace

import numpy as np

from tmussels.engine.data import ImageSize
from tmussels.engine.results import Delay
from tmussels.engine.series import Series
from tmussels.engine.stack import StackSeries
from tmussels.settings import Settings
from tmussels.simulator.gradients import Errors

DELAY = Errors(Delay(1.3, -0.7, 0.3))
EDDY = Errors(Delay(1.0, 0.4, -0.2), phase=(0.5, -0.3), third=(0.2, 0.1))


def random_complex(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).astype(np.float32).view(np.complex64)[..., 0]


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def error(image, truth):
    """Of the magnitude, with no gain fitted: the scale must be right too."""
    return distance(np.abs(image), np.abs(truth))


def series(scan, kind="radial", **settings):
    if kind == "stack":
        return StackSeries(scan.acquire().plane, ImageSize((scan.matrix, scan.matrix)), Settings(**settings))
    return Series(kind, ImageSize((scan.matrix, scan.matrix)), Settings(**settings))


def perfect_error(scan, kind="radial"):
    """What is left in the first frame with perfect gradients and no correction."""
    return error(series(scan, kind, method="none").reconstruct(scan.acquire(perfect=True)).image, scan.truth())


def oracle_error(scan, frame=0):
    """What is left when the true trajectory is given: shifted spokes cover k-space a little less well."""
    shifted = replace(scan, errors=replace(scan.errors, phase=(0, 0), field=0)).acquire(frame)
    image = series(scan, method="none").reconstruct(replace(shifted, k=scan.true_k(frame))).image
    return error(image, scan.truth(frame))
