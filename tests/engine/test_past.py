"""Frames of few spokes draw on their past, and still show what changes when it changes."""

from dataclasses import replace

import numpy as np
import pytest

from support.arrays import DELAY, error, series
from tmussels.engine.data import KData
from tmussels.engine.imaging import temporal as past
from tmussels.engine.results import Delay
from tmussels.engine.stopwatch import Stopwatch
from tmussels.simulator.experiment import THERMAL
from tmussels.simulator.gradients import Errors
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.radial import RadialScan

EVENT, FRAMES = 8, 16
SCANS = [RadialScan(matrix=64, coils=6, spokes=11, snr=40, errors=DELAY, phantom=random_phantom(n)) for n in (1, 2)]


def play(scan, bodies, frames=None, **settings):
    """Magnitudes and their truths, [frame, y, x]."""
    running, images = series(scan, **settings), []
    for frame, body in zip(frames or range(len(bodies)), bodies, strict=True):
        samples = scan.record(body, frame, 0, False)
        samples += scan.noise(samples.shape[1:], THERMAL, frame, 0)
        images.append(running.reconstruct(KData(samples, scan.k(frame))).image)
    return np.abs(images), np.abs([scan.subject.resolved(body, disc=True) for body in bodies])


def against_standing_alone(scan, bodies, **settings):
    (images, truths), alone = play(scan, bodies, **settings), play(scan, bodies, **settings, temporal="off")[0]
    return np.array([error(a, truth) / error(b, truth) for a, b, truth in zip(images, alone, truths, strict=True)])


@pytest.mark.parametrize(
    "how", [{}, {"learn": "each"}, {"frames": range(0, 30, 3)}], ids=["plain", "learn=each", "one of three workers"]
)
def test_still_tissue_gathers_spokes(how):
    assert against_standing_alone(SCANS[0], [SCANS[0].subject.body] * 10, **how)[-1] < 0.6


@pytest.mark.parametrize("scan", SCANS)
def test_a_bolus_shows_in_the_frame_of_its_arrival(scan):
    body, spot = scan.subject.body, scan.subject.marker(1)
    images, truths = play(scan, [body + 2 * spot * (frame >= EVENT) for frame in range(EVENT + 3)])
    rise = truths[-1] - truths[0]
    inside = rise > 0.5 * rise.max()
    shown = (images[EVENT - 1 :] - truths[0])[:, inside].mean(1) / rise[inside].mean()
    assert abs(shown[0]) < 0.05 and shown[1] > 0.85 and np.all(abs(shown[2:] - 1) < 0.05)


@pytest.mark.parametrize("scan", SCANS)
def test_an_inversion_recovery_keeps_its_curve(scan):
    body = scan.subject.body
    t1 = 2 + 4 * abs(body) / abs(body).max()  # frames
    bodies = [body * (1 - 2 * np.exp((EVENT - f) / t1) if f >= EVENT else 1) for f in range(FRAMES + 4)]
    (images, truths), alone = play(scan, bodies), play(scan, bodies, temporal="off")[0]
    inside = truths[0] > 0.3 * truths[0].max()
    ours, its = ((each - truths)[EVENT:, inside] / truths[0, inside].mean() for each in (images, alone))
    assert np.all(abs(ours.mean(1)) < abs(its.mean(1)) + 0.02)
    assert np.all(ours.std(1) < its.std(1) + 0.03)


@pytest.mark.parametrize("scan", SCANS)
@pytest.mark.parametrize("half_pixels", [1, 3, 8])
def test_a_sudden_movement_leaves_no_ghost(scan, half_pixels):
    bodies = [np.roll(scan.subject.body, half_pixels * (frame >= EVENT), 0) for frame in range(EVENT + 3)]
    ratios = against_standing_alone(scan, bodies)[EVENT:]
    assert ratios[0] < 1.1 and ratios[-1] < 0.9


def test_the_same_spokes_for_ever_pile_nothing_up():
    scan = replace(SCANS[0], ordering="uniform180", snr=10, matrix=48, coils=4, spokes=9)
    ratios = against_standing_alone(scan, [scan.subject.body] * 60)
    assert ratios[-10:].mean() < 1.05


def test_the_strongest_coils_take_the_steps_as_well_as_all(monkeypatch):
    scan = replace(SCANS[0], coils=12, spokes=13)
    bodies = [scan.subject.body + 0.1 * frame * scan.subject.marker(1) for frame in range(8)]
    sketched, truths = play(scan, bodies)
    monkeypatch.setattr(past, "SMALL_CHANGE", 0)
    exact = play(scan, bodies)[0]
    assert not np.array_equal(sketched, exact)
    assert error(sketched[3:], truths[3:]) < 1.02 * error(exact[3:], truths[3:])


def test_full_frames_stand_alone():
    scan = replace(SCANS[0], spokes=55, frames=2)
    running = series(scan)
    assert not any(running.reconstruct(scan.acquire(frame)).diagnostics.fit.temporal for frame in range(2))


def test_a_dense_frame_leaves_the_way_that_later_sparse_frames_are_solved_alone():
    scan = RadialScan(matrix=32, coils=4, spokes=55, snr=60, errors=Errors(Delay(1, 0.5), field=0.3))
    frame, images = scan.acquire(), []
    for has_dense_frame in (False, True):
        running = series(scan)
        found = running.correction(frame)
        assert found.phases
        if has_dense_frame:
            list(running.kind.images(frame, replace(found, phases=None), Stopwatch()))
        for rows in (slice(0, 7), slice(7, 14)):
            part = replace(
                found,
                k=found.k[rows],
                weights=found.weights[rows],
                factors=found.factors[rows],
                phases=found.phases.subset(rows),
            )
            (result,) = running.kind.images(KData(frame.samples[:, rows], frame.k[rows]), part, Stopwatch())
        images.append(result.image)
    assert np.array_equal(*images)
