"""What a console and Gadgetron's DICOM gadget make of the images."""

import numpy as np
import pytest

from support.streams import stream
from tmussels.mrd.attributes import read_attributes
from tmussels.simulator.radial import StackScan


def widths(frames):
    return [int(read_attributes(frame.image.attributes)["WindowWidth"][0]) for frame in frames]


@pytest.mark.parametrize("scale", ["fit", "fixed"])
def test_a_stack_takes_its_window_from_all_its_slices(scale):
    scan = stream(StackScan(matrix=32, coils=2, spokes=34, slices=4))
    in_one_slice = {one.head["idx"]["kspace_encode_step_1"]: one.data for one in scan.readouts}
    for readout in scan.readouts:  # the same in every partition, with a trace of the rest
        readout.data = in_one_slice[readout.head["idx"]["kspace_encode_step_1"]] + readout.data / 100
    frames = list(scan.frames(scale=scale, method="none"))
    peaks = [frame.image.data.max() for frame in frames]
    assert peaks[0] < 0.2 * max(peaks)
    assert widths(frames) == pytest.approx([max(peaks)] * 4, rel=0.25)


def test_a_slice_outside_the_body_does_not_set_the_window_of_the_rest():
    scan = stream(slices=3).change(data=lambda data: data / 30, where=slice(21))
    frames = list(scan.frames(scale="fit", method="none"))
    _, second, third = widths(frames)
    assert second == third == pytest.approx(frames[1].image.data.max(), rel=0.25)


def test_each_echo_has_its_time_and_each_series_its_name():
    scan = stream(slices=3).set(slice=0, position=0, contrast=lambda n: n // 21)
    scan.xml = scan.header({"sequenceParameters/TE": 2.5}).xml.replace("</TE>", "</TE><TE>7.25</TE>")
    frames = list(scan.frames(output="phase", uncorrected=True, method="none"))
    said = [[read_attributes(image.attributes) for image in frame.images] for frame in frames]
    assert [[one.get("GADGETRON_TE") for one in echo] for echo in said] == [[["2.5"]] * 3, [["7.25"]] * 3, [None] * 3]
    assert [one["GADGETRON_SeqDescription"] for one in said[0]] == [
        [f"tmussels {name}RESEARCH ONLY"] for name in ("", "phase ", "uncorrected ")
    ]


def test_the_dicom_gadget_gets_only_what_it_can_store():
    (plain,) = stream().frames(output="phase", method="none")
    (frame,) = stream().frames(output="complex", method="none", downstream="dicom", matrix=16, scale=1e9)
    magnitude, phase = (image.data for image in frame.images)
    assert (magnitude.dtype, magnitude.shape[-1], magnitude.max()) == (np.float32, 32, 32767)
    np.testing.assert_allclose((phase / 2048 - 1) * np.pi, plain.phase.data, atol=1e-5)
    assert any("matrix is not used" in warning for warning in frame.warnings)
