"""Streams of a chest that beats or breathes, small enough for tests."""

from functools import cache

import numpy as np

from support.streams import DELAYS, Stream, copy_of
from tmussels.mrd.messages import Readout
from tmussels.simulator.living import LivingSimulation
from tmussels.simulator.physiology import Physiology
from tmussels.simulator.radial import RadialScan

SLICE = RadialScan(matrix=32, coils=3, spokes=300, errors=DELAYS)
HEART = LivingSimulation(SLICE, noise_readouts=0, tr_ms=20, physiology=Physiology(heart_rate=70))
BREATHS = LivingSimulation(SLICE, noise_readouts=0, tr_ms=70, physiology=Physiology(breathing_rate=15))


@cache
def messages_of(simulation):
    return list(simulation.messages())


def stream_of(simulation):
    """The readouts alone, as copies that a test may spoil."""
    return Stream(simulation.xml, [copy_of(each) for each in messages_of(simulation) if isinstance(each, Readout)])


def nrmse(image, truth):
    """Of magnitudes, at the best scale."""
    image, truth = abs(image).ravel(), abs(truth).ravel()
    return float(np.sqrt(1 - (image @ truth) ** 2 / (image @ image) / (truth @ truth)))


def depth_shown(image, simulation):
    """The depth of breathing that an image is most like, and its error there."""
    depths = np.linspace(0, 1, 9)
    truths = (simulation.truth(0, depth) for depth in depths)
    errors = [nrmse(image, truth if truth.ndim == 2 else truth[len(truth) // 2]) for truth in truths]
    return depths[np.argmin(errors)], min(errors)
