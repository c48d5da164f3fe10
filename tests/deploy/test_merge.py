import ismrmrd
import numpy as np
import pytest

from support.replay import CLOSE, HEADER, configuration, execute, text
from tmussels.deploy.merge import merged
from tmussels.mrd.attributes import read_attributes, write_attributes
from tmussels.mrd.messages import IMAGE_HEAD, Image, blank_head
from tmussels.mrd.wire import encode
from tmussels.server.client import with_settings

OBJECT = np.pad(np.ones((8, 8), np.float32), 4)[None, None]
XML = """<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<experimentalConditions><H1resonanceFrequency_Hz>63500000</H1resonanceFrequency_Hz></experimentalConditions>
<encoding><encodedSpace>{0}</encodedSpace><reconSpace>{0}</reconSpace><encodingLimits/><trajectory>radial</trajectory>
</encoding></ismrmrdHeader>""".format(
    "<matrixSize><x>16</x><y>16</y><z>1</z></matrixSize><fieldOfView_mm><x>9</x><y>9</y><z>1</z></fieldOfView_mm>"
)


def from_worker(signal=1.0, factor=1e-6, number=1, series=1, last_readout=0, **counters):
    head = blank_head(IMAGE_HEAD)
    fields = {"data_type": 5, "matrix_size": (16, 16, 1), "channels": 1, "image_index": number, **counters}
    for name, value in {**fields, "image_series_index": series}.items():
        head[name] = value
    attributes = {"tmussels_scale": [repr(factor)], "WindowWidth": [str(signal)], "ImageComments": ["a < b"]}
    attributes["tmussels_last_readout"] = [str(last_readout)]
    return Image(head, OBJECT * signal * factor, write_attributes(attributes))


def through_the_gadget(images, xml=XML):
    stream = configuration(scale="fit") + text(HEADER, xml) + b"".join(map(encode, images)) + CLOSE
    return execute(stream, "tmussels.deploy.merge", "merge")


def test_workers_that_scaled_differently_come_out_in_order_on_one_scale():
    reply = through_the_gadget(
        [from_worker(2, 7.0, 3, slice=2), from_worker(1, 1e-6, 1), from_worker(0.5, 9, 2, slice=1)]
    )
    assert reply.closed
    assert [(image.slice, image.image_index) for image in reply.images] == [(0, 1), (1, 2), (2, 3)]
    peaks = reply.pixels.max(axis=(1, 2))
    assert 1000 < peaks[0] < 4096
    assert peaks / peaks[0] == pytest.approx([1, 0.5, 2])
    attributes = [ismrmrd.Meta.deserialize(image.attribute_string) for image in reply.images]
    assert [float(meta["WindowWidth"]) for meta in attributes] == pytest.approx([peaks[0]] * 3)
    assert {meta["ImageComments"] for meta in attributes} == {"a < b"}


def test_a_scale_that_was_asked_for_is_kept():
    (image,) = merged([from_worker(factor=3.0)], fit=False)
    assert image.data.max() == 3
    assert read_attributes(image.attributes)["tmussels_scale"] == ["3.0"]


def test_a_blank_first_image_does_not_set_the_scale():
    blank, image = merged([from_worker(0), from_worker(slice=1)], fit=True)
    assert not blank.data.any()
    assert 1000 < image.data.max() < 4096


@pytest.mark.parametrize(("last_readout", "fitted"), [(0, 1), (99, 0)])
def test_the_first_frame_sets_the_scale_with_all_its_slices(last_readout, fitted):
    images = list(merged([from_worker(), from_worker(10, slice=1, last_readout=last_readout)], fit=True))
    assert 1000 < images[fitted].data.max() < 4096


def test_numbers_that_collide_are_set_apart_within_each_series():
    images = [from_worker(number=1, series=series, slice=z) for z in (2, 0, 1) for series in (2, 1)]
    heads = [image.head[["slice", "image_series_index", "image_index"]].item() for image in merged(images, fit=True)]
    assert heads == [(z, series, z + 1) for z in range(3) for series in (1, 2)]


@pytest.mark.parametrize(
    ("xml", "cause"), [(XML, "the workers sent no image"), (with_settings(XML, {"metod": "none"}), "did you mean")]
)
@pytest.mark.slow
def test_the_client_learns_why_nothing_came(xml, cause):
    (error,) = through_the_gadget([], xml).errors
    assert cause in error
