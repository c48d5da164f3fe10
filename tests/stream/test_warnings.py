"""Which images carry which warnings."""

import numpy as np
import pytest

from support.streams import stream
from tmussels.mrd.attributes import read_attributes
from tmussels.mrd.header import parse_header
from tmussels.settings import Settings
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.pipeline import reconstruct_scan


def test_the_warnings_of_scan_and_door_reach_every_image_and_its_comments():
    scan = stream(frames=2).space("encoded", fov=(0.5, 0.25))
    settings = Settings(uncorrected=True, method="none")
    frames = list(reconstruct_scan(parse_header(scan.xml), settings, scan.readouts, caller_warnings=["at the <door>"]))
    assert len(frames) == 2
    for frame in frames:
        assert frame.warnings[0] == "at the <door>"
        assert "cannot both be right" in frame.warnings[1]
        for image in frame.images:
            attributes = read_attributes(image.attributes)
            assert attributes["tmussels_warnings"] == list(frame.warnings)
            for name in ("ImageComments", "GADGETRON_ImageComment"):
                assert f"WARNING: {'; '.join(frame.warnings)}" in attributes[name][0]


def test_one_frames_warning_marks_no_later_image():
    scan = stream(frames=4).set(slice(5, 6), position=(0, 0, 90))
    scan.change(lambda data: data * np.nan, where=slice(21, 43))
    first, third, fourth = scan.read()
    assert "position" in first.warnings
    assert third.warnings == "1 readouts with NaN or infinity were left out"
    assert not fourth.warnings


@pytest.mark.parametrize("space", ["encoded", "recon"])
@pytest.mark.parametrize(("side", "word"), [("NaN", "no length"), (-1, "no length"), (0.25, "cannot both be right")])
def test_an_impossible_field_of_view_gives_way_to_the_other(space, side, word):
    (seen,) = stream().space(space, fov=(side, side)).read()
    assert word in seen.warnings
    np.testing.assert_allclose(seen.data.k, stream().only().k, atol=1e-4)


def test_two_fields_of_view_in_metres_are_questioned():
    (seen,) = stream().space("encoded", fov=(0.5, 0.25)).space("recon", fov=(0.25, 0.25)).read()
    assert "is it in mm?" in seen.warnings


def test_a_warning_that_recurs_with_another_percentage_is_logged_once(caplog):
    notes = OperatorLog()
    for text in ("it leaves 20% unexplained", "it leaves 30% unexplained", "channel 2 is dead", "channel 3 is dead"):
        notes.warn_of_frame(text)
    assert caplog.messages == ["it leaves 20% unexplained", "channel 2 is dead", "channel 3 is dead"]
