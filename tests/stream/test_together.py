"""Slices that are read in turn share one correction, and none waits for a later frame."""

from dataclasses import astuple, replace

import pytest

from support.arrays import random_complex
from support.streams import BASE, DELAYS, SMALL, stream
from tmussels.engine.series import Series
from tmussels.stream.images.reconstruction import Reconstruction


def interleaved(scan):
    """Return a stream of two slices that are interleaved readout by readout."""
    order = []
    for frame in range(scan.frames):
        for spoke in range(scan.spokes):
            order += [(2 * frame + z) * scan.spokes + spoke for z in range(2)]
    return stream(replace(scan, slices=2)).pick(order)


def test_a_first_slice_of_noise_alone_gets_the_delay_of_the_second():
    made = interleaved(replace(BASE, errors=DELAYS))
    noise = iter(1e-3 * random_complex(0, BASE.spokes, *made.readouts[0].data.shape))
    first, second = made.change(lambda _: next(noise), where=slice(0, None, 2)).frames()
    assert astuple(first.diagnostics.delay) == pytest.approx(astuple(second.diagnostics.delay), abs=0.01)
    assert second.diagnostics.delay.xx == pytest.approx(1.5, abs=0.03)


def test_their_images_come_with_the_last_readout_of_their_own_repetition():
    seen = interleaved(replace(SMALL, frames=3)).read()
    assert [one.after for one in seen] == [2 * SMALL.spokes * (frame + 1) for frame in range(3) for _ in range(2)]


@pytest.mark.parametrize("output", [{}, {"output": "readouts"}])
def test_a_failed_study_is_reported_with_its_own_frame(monkeypatch, output):
    faults = [ValueError("no study")]

    def study(self, frame):
        if faults:
            raise faults.pop()

    monkeypatch.setattr(Series, "study", study)
    frames = [one for one in interleaved(SMALL).frames(**output) if isinstance(one, Reconstruction)]
    (failed,) = [frame for frame in frames if frame.failed]
    assert len(frames) == 2
    assert "no study" in " ".join(failed.warnings)
