"""The images that go back, the state behind them, and failed corrections."""

from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from support.streams import DELAYS, SMALL, Stream, difference, stream
from tmussels.engine.series import Series
from tmussels.exceptions import InputError
from tmussels.mrd.attributes import read_attributes, write_attributes
from tmussels.mrd.messages import GEOMETRY, IMAGE_HEAD, READOUT_HEAD, WAVEFORM_HEAD, ImageType, Waveform
from tmussels.simulator.geometry import OBLIQUE
from tmussels.simulator.mrd_stream import Simulation
from tmussels.simulator.radial import StackScan
from tmussels.stream.images.reconstruction import Reconstruction

DELAYED = replace(SMALL, spokes=55, errors=replace(DELAYS, phase=(0.4, -0.2)))


@pytest.mark.parametrize(
    ("layout", "theirs"),
    [
        (READOUT_HEAD, ismrmrd.AcquisitionHeader),
        (IMAGE_HEAD, ismrmrd.ImageHeader),
        (WAVEFORM_HEAD, ismrmrd.WaveformHeader),
    ],
)
def test_headers_are_laid_out_as_in_the_ismrmrd_package(layout, theirs):
    assert layout.itemsize == len(bytes(theirs()))
    assert {name: layout.fields[name][1] for name in layout.names} == {
        name: getattr(theirs, name).offset for name, _ in theirs._fields_
    }


def test_geometry_counters_and_stamps_come_from_the_readouts():
    simulation = Simulation(SMALL, OBLIQUE, noise_readouts=0)
    scan = Stream(simulation.xml, list(simulation.readouts()))
    counters = {"slice": 3, "contrast": 1, "phase": 4, "set": 2, "repetition": 7, "average": 5}
    stamps = {"measurement_uid": 99, "acquisition_time_stamp": 1234, "physiology_time_stamp": (1, 2, 3)}
    (seen,) = scan.set(patient_table_position=(0, 0, -80), **counters, **stamps).read()
    for name in (*GEOMETRY, *stamps):
        np.testing.assert_array_equal(seen.head[name], scan.readouts[0].head[name])
    assert {name: seen.head[name] for name in counters} == counters
    attributes = ismrmrd.Meta.deserialize(seen.frame.image.attributes)
    assert np.array(attributes["ImageRowDir"], float) == pytest.approx(OBLIQUE.read_dir)
    assert np.array(attributes["ImageColumnDir"], float) == pytest.approx(OBLIQUE.phase_dir)


def test_directions_that_a_converter_left_zero():
    (seen,) = stream().set(read_dir=0, phase_dir=0, slice_dir=0).read()
    np.testing.assert_array_equal([seen.head[name] for name in GEOMETRY[1:4]], np.eye(3))


def test_attributes_say_what_was_applied_and_the_second_series_has_none_of_it():
    (frame,) = stream(DELAYED).frames(uncorrected=True)
    corrected, plain = frame.images
    attributes = read_attributes(corrected.attributes)
    assert "align" in attributes["tmussels_applied"]
    found = [
        float(attributes[f"tmussels_{name}"][0]) for name in ("delay_xx", "delay_yy", "delay_xy", "phase_x", "phase_y")
    ]
    assert found == pytest.approx([1.5, 1.0, -0.5, 0.4, -0.2], abs=0.1)
    assert read_attributes(plain.attributes)["tmussels_applied"] == ["none"]
    assert plain.head["image_series_index"] == corrected.head["image_series_index"] + 1
    np.testing.assert_allclose(plain.data[0, 0], stream(DELAYED).image(method="none"), atol=1e-3 * plain.data.max())


@pytest.mark.parametrize(("setting", "word"), [("auto", "edges"), ("linear", "linear")])
def test_attributes_say_which_prior_a_sparse_frame_had(setting, word):
    (frame,) = stream(spokes=11).frames(prior=setting, method="none")
    assert read_attributes(frame.images[0].attributes)["tmussels_prior"] == [word]


def test_any_text_stays_text_in_attributes():
    attributes = {"a<b": ["</value>&amp;", "µs"]}
    assert read_attributes(write_attributes(attributes)) == attributes


def test_complex_output():
    (frame,) = stream(DELAYED).frames(output="complex", method="none")
    assert (frame.image.data.dtype, frame.image.head["image_type"]) == (np.complex64, ImageType.COMPLEX)
    np.testing.assert_allclose(np.abs(frame.image.data[0, 0]), stream(DELAYED).image(method="none"), rtol=1e-5)


@pytest.mark.parametrize("scale", ["fixed", "fit"])
def test_one_intensity_scale_through_a_scan(scale):
    scan = stream(DELAYED, frames=2).change(data=lambda data: data / 4, where=slice(55, None))
    first, second = (frame.image for frame in scan.frames(scale=scale))
    assert second.data.mean() / first.data.mean() == pytest.approx(0.25, rel=0.05)
    assert read_attributes(first.attributes)["WindowWidth"] == read_attributes(second.attributes)["WindowWidth"]
    assert scale == "fixed" or 200 < first.data.max() < 4096


@pytest.mark.parametrize("factor", [1e-25, 1e25])
@pytest.mark.parametrize("trajectory", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_any_data_scale(factor, trajectory):
    scaled = stream(DELAYED, trajectory).change(data=lambda data: data * factor).image()
    clean = stream(DELAYED).image()
    np.testing.assert_allclose(scaled.astype(float) / factor, clean, atol=0.01 * clean.max())


@pytest.mark.parametrize("shape", [(25, 31), (32, 20)])
def test_a_smaller_field_of_view_is_the_middle_of_the_image(shape):
    height, width = shape
    top = 16 - height // 2
    left = 16 - width // 2
    image = stream(DELAYED).space("recon", matrix=(width, height), fov=(8 * width, 8 * height)).image()
    assert difference(image, DELAYED.truth()[top : top + height, left : left + width]) < 0.08


def test_a_blank_frame_gives_a_blank_image_and_a_warning():
    (frame,) = stream().change(data=np.zeros_like).frames(scale="fit")
    assert not frame.image.data.any()
    assert "no signal" in frame.warnings[0]


def test_waveforms_and_images_pass_through_in_order():
    scan = stream(DELAYED)
    (earlier,) = scan.frames(method="none")
    waveform = Waveform(np.zeros(1, WAVEFORM_HEAD)[0], np.ones((1, 4), np.uint32))
    outputs = list(scan.frames([*scan.readouts[:9], waveform, earlier.image, *scan.readouts[9:]], method="none"))
    assert outputs[:2] == [waveform, earlier.image]
    assert [type(output) for output in outputs[2:]] == [Reconstruction]
    assert list(scan.frames([earlier.image])) == [earlier.image]


def test_state_is_kept_per_slice_and_echo():
    seen = stream(slices=4, frames=2).set(slice=lambda n: n // 21 % 2, contrast=lambda n: n // 42 % 2).read()
    series = [item.series for item in seen]
    assert series[:4] == series[4:]
    assert len(set(series)) == 4


@pytest.mark.parametrize(
    "change",
    [{"read_dir": (0, 1, 0), "phase_dir": (-1, 0, 0)}, {"slice_dir": (0, 0.02, 1)}, {"position": (0, 0, 9)}],
)
def test_state_is_not_carried_into_another_plane(change):
    first, second, third = (item.series for item in stream(frames=3).set(slice(21, None), **change).read())
    assert first is not second
    assert second is third


def test_state_for_many_slices_is_bounded(monkeypatch):
    monkeypatch.setattr("tmussels.stream.series_cache.buffer_limit", lambda: 4_000_000)
    series = [item.series for item in stream(slices=4, frames=2).read()]
    assert series[0] is series[4]
    assert len(set(series)) > 4


def test_state_that_is_dropped_and_missed_is_warned_of_once(monkeypatch, caplog):
    monkeypatch.setattr("tmussels.stream.series_cache.buffer_limit", lambda: 4_000_000)
    stream(slices=4).read()
    assert "more memory" not in caplog.text
    seen = stream(slices=4, frames=3).read()
    assert caplog.text.count("more memory") == 1
    assert "more memory" in seen[-1].warnings


def fail_once(monkeypatch, how):
    """Pass the first frame's results through `how`, which stands for a fault in the engine."""
    real = Series.images
    calls = []

    def images(self, data):
        calls.append(data)
        return how(real(self, data)) if len(calls) == 1 else real(self, data)

    monkeypatch.setattr(Series, "images", images)


def crash(_):
    raise np.linalg.LinAlgError("singular")


@pytest.mark.parametrize("how", [crash, lambda results: [replace(one, image=one.image * np.nan) for one in results]])
def test_a_failed_correction_gives_a_marked_uncorrected_frame_and_the_scan_goes_on(how, monkeypatch, caplog):
    plain = stream(DELAYED).image(method="none")
    fail_once(monkeypatch, how)
    failed, good = stream(DELAYED, frames=2).frames()
    np.testing.assert_array_equal(failed.image.data[0, 0], plain)
    assert (failed.failed, good.failed) == (True, False)
    assert "UNCORRECTED" in read_attributes(failed.image.attributes)["ImageComments"][0]
    assert "correction failed" in caplog.text
    assert difference(good.image.data[0, 0], DELAYED.truth()) < 0.5 * difference(plain, DELAYED.truth())


def test_a_failure_within_a_volume_loses_no_slice(monkeypatch):
    def after_one(results):
        yield next(results)
        crash(results)

    fail_once(monkeypatch, after_one)
    frames = stream(StackScan(matrix=32, coils=2, spokes=34, slices=3)).frames()
    assert [(frame.image.head["slice"], frame.failed) for frame in frames] == [(0, False), (1, True), (2, True)]


def test_a_scan_that_cannot_be_reconstructed_at_all_says_why(monkeypatch):
    monkeypatch.setattr(Series, "images", lambda self, data: crash(data))
    with pytest.raises(InputError, match="singular"):
        stream().image()


@pytest.mark.parametrize(("factor", "sign"), [(1, "minus"), (64, "plus"), (None, "minus")])
def test_the_estimated_trajectory_is_the_true_one_in_the_streams_unit(factor, sign):
    scan = stream(DELAYED, trajectory=bool(factor), noise_readouts=2)
    scan.change(np.conj if sign == "plus" else None, factor and (lambda k: k * factor), slice(2, None))
    (frame,) = scan.frames(sign=sign, method="align")
    numbers, trajectories, factors = map(np.array, zip(*frame.trajectories(), strict=True))
    assert numbers.tolist() == list(range(2, 57))
    np.testing.assert_allclose(trajectories * 32 / (factor or 1), DELAYED.true_k(), atol=0.05)
    put_in = np.exp((1j if sign == "minus" else -1j) * DELAYED.errors.phases(DELAYED.angles()))
    np.testing.assert_allclose(factors[:, 0] * put_in, 1, atol=0.08)


def test_the_matrix_can_be_overridden():
    half = stream(DELAYED).image(matrix=DELAYED.matrix // 2)
    assert half.shape == (DELAYED.matrix // 2,) * 2
    spectrum = np.fft.fftshift(np.fft.fft2(stream(DELAYED).image(output="complex")))[8:24, 8:24]
    assert difference(half, np.fft.ifft2(np.fft.ifftshift(spectrum))) < 0.05


@pytest.mark.parametrize(("scale", "has_window"), [("fit", True), (1e-6, False)])
def test_the_number_and_the_window_are_whole_numbers(scale, has_window):
    for number, seen in enumerate(stream(frames=2).read(scale=scale), 1):
        attributes = read_attributes(seen.frame.image.attributes)
        assert attributes["GADGETRON_ImageNumber"] == [str(number)]
        assert attributes.get("WindowWidth", [""])[0].isdigit() == has_window


def test_integer_pixels_are_the_rounded_magnitudes():
    (frame,) = stream().frames(scale="fit", output="integer")
    assert (frame.image.data.dtype, frame.image.head["data_type"]) == (np.int16, 2)
    np.testing.assert_allclose(frame.image.data[0, 0], stream().image(scale="fit"), atol=0.501)
