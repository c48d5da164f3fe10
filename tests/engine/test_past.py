"""Frames of few spokes draw on their past, and still show what changes when it changes."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import DELAY, error, series
from tmussels.engine.calibration import Calibration
from tmussels.engine.data import KData
from tmussels.engine.imaging import temporal
from tmussels.engine.imaging.frame import ImagingTask, UseOfPast, image_frame
from tmussels.engine.results import Delay
from tmussels.simulator.experiment import THERMAL
from tmussels.simulator.gradients import Errors
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

EVENT = 8  # the frame in which something changes
FRAMES = 16
SCANS = [RadialScan(matrix=64, coils=6, spokes=11, snr=40, errors=DELAY, phantom=random_phantom(n)) for n in (1, 2)]


def play(scan, bodies, frames=None, **settings):
    """Reconstruct one linear frame of each body. Return the magnitudes and their truths, both [frame, y, x]."""
    running = series(scan, prior="linear", **settings)
    images = []
    for frame, body in zip(frames or range(len(bodies)), bodies, strict=True):
        samples = scan.record(body, frame, 0, False)
        samples += scan.noise(samples.shape[1:], THERMAL, frame, 0)
        images.append(running.reconstruct(KData(samples, scan.k(frame))).image)
    return np.abs(images), np.abs([scan.subject.resolved(body, disc=True) for body in bodies])


def error_ratios(scan, bodies, **settings):
    """Return each frame's error with the temporal prior, over its error without."""
    images, truths = play(scan, bodies, **settings)
    alone, _ = play(scan, bodies, **settings, temporal="off")
    return np.array([error(a, truth) / error(b, truth) for a, b, truth in zip(images, alone, truths, strict=True)])


@pytest.mark.parametrize(
    "how",
    [
        {},
        pytest.param({"learn": "each"}, marks=pytest.mark.slow),
        pytest.param({"frames": range(0, 30, 3)}, marks=pytest.mark.slow),
    ],
    ids=["plain", "learn=each", "one of three workers"],
)
def test_still_tissue_gathers_spokes(how):
    assert error_ratios(SCANS[0], [SCANS[0].subject.body] * 10, **how)[-1] < 0.6


@pytest.mark.parametrize("scan", [SCANS[0], pytest.param(SCANS[1], marks=pytest.mark.slow)])
def test_a_bolus_shows_in_the_frame_of_its_arrival(scan):
    body = scan.subject.body
    spot = scan.subject.marker(1)
    images, truths = play(scan, [body + 2 * spot * (frame >= EVENT) for frame in range(EVENT + 3)])
    rise = truths[-1] - truths[0]
    inside = rise > 0.5 * rise.max()
    shown = (images[EVENT - 1 :] - truths[0])[:, inside].mean(1) / rise[inside].mean()
    assert abs(shown[0]) < 0.05
    assert shown[1] > 0.85
    assert np.all(abs(shown[2:] - 1) < 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("scan", SCANS)
def test_an_inversion_recovery_keeps_its_curve(scan):
    body = scan.subject.body
    t1 = 2 + 4 * abs(body) / abs(body).max()  # frames
    bodies = [body * (1 - 2 * np.exp((EVENT - f) / t1) if f >= EVENT else 1) for f in range(FRAMES + 4)]
    images, truths = play(scan, bodies)
    alone, _ = play(scan, bodies, temporal="off")
    inside = truths[0] > 0.3 * truths[0].max()
    level = truths[0, inside].mean()
    with_prior = (images - truths)[EVENT:, inside] / level
    without_prior = (alone - truths)[EVENT:, inside] / level
    assert np.all(abs(with_prior.mean(1)) < abs(without_prior.mean(1)) + 0.02)
    assert np.all(with_prior.std(1) < without_prior.std(1) + 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize("half_pixels", [1, 3, 8])
def test_a_sudden_movement_leaves_no_ghost(scan, half_pixels):
    bodies = [np.roll(scan.subject.body, half_pixels * (frame >= EVENT), 0) for frame in range(EVENT + 3)]
    ratios = error_ratios(scan, bodies)[EVENT:]
    assert ratios[0] < 1.1
    assert ratios[-1] < 0.9


@pytest.mark.slow
def test_the_same_spokes_for_ever_pile_nothing_up():
    scan = replace(SCANS[0], ordering="uniform180", snr=10, matrix=48, coils=4, spokes=9)
    ratios = error_ratios(scan, [scan.subject.body] * 60)
    assert ratios[-10:].mean() < 1.05


@pytest.mark.slow
def test_the_strongest_coils_take_the_steps_as_well_as_all(monkeypatch):
    scan = replace(SCANS[0], coils=12, spokes=13)
    bodies = [scan.subject.body + 0.1 * frame * scan.subject.marker(1) for frame in range(8)]
    sketched, truths = play(scan, bodies)
    monkeypatch.setattr(temporal, "SMALL_CHANGE", 0)  # no setting gives the exact steps to compare with
    exact = play(scan, bodies)[0]
    assert not np.array_equal(sketched, exact)
    assert error(sketched[3:], truths[3:]) < 1.02 * error(exact[3:], truths[3:])


def test_full_frames_stand_alone():
    scan = replace(SCANS[0], spokes=55, frames=2)
    running = series(scan)
    assert not any(running.reconstruct(scan.acquire(frame)).diagnostics.fit.temporal for frame in range(2))


def test_a_dense_frame_leaves_the_way_that_later_sparse_frames_are_solved_alone():
    scan = RadialScan(matrix=32, coils=4, spokes=55, snr=60, errors=Errors(Delay(1, 0.5), field=0.3))
    kdata = scan.acquire()
    running = series(scan)
    calibration = running.calibrated(kdata).calibration
    assert calibration.phase_maps
    model = running.state.model

    def image(rows, use_of_past, previous):
        phase_maps = calibration.phase_maps.subset(rows)
        part = Calibration(calibration.k[rows], calibration.weights[rows], calibration.factors[rows], phase_maps)
        encoding = part.encoding(model.grid)
        return image_frame(ImagingTask(kdata.samples[:, rows], part, encoding, model, 1, use_of_past, previous))

    def second_sparse_image(previous):
        first = image(slice(0, 7), UseOfPast.PRIOR, previous)
        second = image(slice(7, 14), UseOfPast.PRIOR, first.for_next_frame)
        assert second.fit.temporal
        return second.image

    expected = second_sparse_image(None)
    for use_of_past in (UseOfPast.NONE, UseOfPast.PHASE_MAPS):
        dense = image(slice(None), use_of_past, None)
        assert np.array_equal(second_sparse_image(dense.for_next_frame), expected)
