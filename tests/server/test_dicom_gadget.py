"""The geometry that Gadgetron's DICOM gadget derives from an image's header, by that gadget's own formulas."""

import numpy as np
import pytest

from support.replay import CLOSE, HEADER, configuration, exchange, text
from support.streams import stream
from tmussels.mrd.messages import Image
from tmussels.mrd.wire import encode
from tmussels.simulator.geometry import OBLIQUE
from tmussels.stream.images.for_dicom import steered

PLANES = {
    "axial": np.eye(3),
    "sagittal": np.eye(3)[[1, 2, 0]],
    "coronal": np.eye(3)[[0, 2, 1]] * [[1], [-1], [1]],
    "nearly axial": np.array([[1, 0, 0], [0, np.cos(0.01), np.sin(0.01)], [0, -np.sin(0.01), np.cos(0.01)]]),
    "oblique": OBLIQUE.directions,
}


@pytest.fixture(scope="module")
def attributes_and_head():
    (frame,) = stream().frames(method="none")
    return frame.image.attributes, frame.image.head


@pytest.mark.parametrize("plane", PLANES)
@pytest.mark.parametrize(("matrix", "fov"), [((32, 32), (256, 256)), ((33, 21), (264, 168)), ((32, 16), (256, 192))])
def test_a_marked_pixel_and_the_slice_lie_where_they_should(attributes_and_head, plane, matrix, fov):
    attributes, head = attributes_and_head[0], attributes_and_head[1].copy()
    read, phase, normal = PLANES[plane]
    centre = np.array([30.0, -20.0, 50.0])
    head["read_dir"], head["phase_dir"], head["slice_dir"], head["position"] = read, phase, normal, centre
    head["matrix_size"][:2], head["field_of_view"][:2] = matrix, fov
    pixels = np.zeros((1, 1, *matrix[::-1]), np.float32)
    pixels[0, 0, 3, 7] = 1
    spacing = np.divide(fov, matrix)
    place = centre + (7 - matrix[0] // 2) * spacing[0] * read + (3 - matrix[1] // 2) * spacing[1] * phase

    image = steered(Image(head, pixels, attributes))
    sent = image.head
    corner = sent["position"] - sent["field_of_view"][:2] / 2 @ [sent["read_dir"], sent["phase_dir"]]
    between_rows, between_columns = spacing  # the gadget's order
    ((row, column),) = np.argwhere(image.data[0, 0])
    found = corner + column * between_columns * sent["read_dir"] + row * between_rows * sent["phase_dir"]
    np.testing.assert_allclose(found, place, atol=1e-3)
    assert tuple(sent["matrix_size"][1::-1]) == image.data.shape[2:]
    assert sent["position"][2] == pytest.approx(centre @ normal * np.sign(normal[abs(normal).argmax()]), abs=1e-3)


@pytest.mark.slow
def test_only_gadgetron_gets_the_steered_header(gadget, server):
    scan = stream().set(read_dir=(0, 1, 0), phase_dir=(0, 0, 1), slice_dir=(1, 0, 0), position=(30, 0, 50))
    sent = configuration(downstream="dicom", method="none") + text(HEADER, scan.xml)
    sent += b"".join(map(encode, scan.readouts)) + CLOSE
    assert [exchange(peer.port, sent).images[0].position[2] for peer in (gadget, server)] == [30, 50]
