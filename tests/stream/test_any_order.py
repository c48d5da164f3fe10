"""What a few readouts decide must not depend on the order of all."""

import numpy as np
import pytest

from support.streams import copy_of, stream
from tmussels.stream.trajectory.classify import trajectory_type
from tmussels.subsets import scattered


def ball(heights, samples=16):
    """Centre-out spokes [spoke, sample, 3] in cycles per pixel."""
    turns = 2.4 * np.arange(len(heights))
    across = np.sqrt(1 - heights**2)
    directions = np.column_stack([across * np.cos(turns), across * np.sin(turns), heights])
    return (directions[:, None] * np.arange(samples)[:, None] / samples / 2).astype(np.float32)


def test_a_ball_is_a_volume_though_a_stride_meets_only_its_equator():
    heights = np.linspace(-0.99, 0.99, 576)
    heights[::9] = 0
    made = stream().space("recon", matrix=(32, 32, 32), fov=(256, 256, 256))
    made.space("encoded", matrix=(32, 32, 32), fov=(256, 256, 256)).limit("kspace_encoding_step_1", 575)
    made.readouts = [copy_of(made.readouts[1]) for _ in heights]
    for readout, traj in zip(made.readouts, ball(heights, 64), strict=True):
        readout.traj = traj
    made.set(trajectory_dimensions=3, center_sample=0, line=lambda n: n, scan_counter=lambda n: n)
    assert made.read()[0].data.k.shape[-1] == 3


def test_the_kind_of_a_ball_does_not_hang_on_every_tenth_spoke():
    heights = np.linspace(-0.99, 0.99, 471)
    heights[::10] = 0
    assert trajectory_type(ball(heights))[0] == "volume"


@pytest.mark.parametrize("period", [2, 3, 5, 16, 125])
def test_scattered_readouts_fall_in_step_with_no_period(period):
    chosen = scattered(64 * period, 64)
    assert (np.diff(chosen) > 0).all()
    assert np.bincount(chosen % period).max() < 64 / period + 12
