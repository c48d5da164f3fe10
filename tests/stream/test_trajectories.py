"""Trajectories that come with the readouts: units, shapes and fields of view."""

import numpy as np
import pytest

from support.streams import SMALL, assert_same, stream
from tmussels.exceptions import InputError

CLEAN = SMALL.acquire()  # 32 pixels of 8 mm, 64 samples
FACTORS = {"pixel": 1, "radians": 2 * np.pi, "fov": 32, "samples": 64, "metre": 125}


@pytest.mark.parametrize("factor", [*FACTORS.values(), 2, 1 / 8, 250 * np.pi])
@pytest.mark.parametrize("echo", [1, 0.25, 0])
def test_usual_units_are_recognised(factor, echo):
    np.testing.assert_allclose(
        stream(echo=echo).change(traj=lambda k: k * factor).only().k, stream(echo=echo).only().k, atol=2e-3
    )


@pytest.mark.parametrize(("unit", "factor"), [*FACTORS.items(), (3.5, 7)])
def test_the_unit_can_be_set(unit, factor):
    assert_same(stream().change(traj=lambda k: k * factor).only(unit=unit), CLEAN)


@pytest.mark.parametrize("unit", ["auto", "pixel"])
def test_an_unknown_unit_names_its_range_and_the_setting(unit):
    with pytest.raises(InputError, match=r"reaches \d.* unit"):
        stream().change(traj=lambda k: k * 500).only(unit=unit)


@pytest.mark.parametrize("trajectory", [True, False])
@pytest.mark.parametrize("oversampling", [1, 1.5, 2, 4])
@pytest.mark.parametrize("admitted", [True, False])
def test_any_oversampling_whether_or_not_the_header_admits_it(oversampling, admitted, trajectory):
    scan = stream(oversampling=oversampling, trajectory=trajectory)
    if not admitted:
        scan.space("encoded", matrix=(32,), fov=(256,))
    radii = np.hypot(*scan.only(angles="golden").k[0].T)
    np.testing.assert_allclose(radii, np.abs(np.arange(-16, 16, 1 / oversampling)), atol=1e-3)


@pytest.mark.parametrize("factor", [1, 64, None])
@pytest.mark.parametrize(
    ("matrix", "fov"),
    [((16, 16), (256, 256)), ((48, 48), (256, 256)), ((16, 16), (128, 128)), ((64, 64), (512, 512)),
     ((32, 24), (256, 192)), ((25, 40), (200, 320)), ((32, 16), (256, 256))],
)  # fmt: skip
def test_any_matrix_and_field_of_view(matrix, fov, factor):
    scan = stream().change(traj=lambda k: k * factor) if factor else stream(trajectory=False)
    (seen,) = scan.space("recon", matrix=matrix, fov=fov).read(angles="golden")
    np.testing.assert_allclose(seen.data.k, CLEAN.k * fov / 256, atol=2e-3)
    assert seen.frame.image.data.shape == (1, 1, *matrix[::-1])
    assert seen.head["field_of_view"].tolist() == [*fov, 5]


def test_each_axis_scaled_to_its_own_side_of_the_encoded_matrix():
    assert_same(stream().change(traj=lambda k: k * (64, 32)).only(), CLEAN)


def test_the_encoded_height_may_be_the_number_of_spokes():
    assert_same(stream().space("encoded", matrix=(64, 21)).only(), CLEAN)


@pytest.mark.parametrize("kind", ["cartesian", "other", "spiral", "epi"])
def test_the_trajectory_wins_over_the_header_and_the_setting(kind):
    scan = stream().header({"encoding/trajectory": kind}).set(center_sample=3)
    assert_same(scan.only(angles="uniform180"), CLEAN)


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_a_trajectory_of_zeros_is_none(columns):
    assert_same(stream().change(traj=lambda k: np.zeros((64, columns))).only(angles="golden"), CLEAN)


def spiral(k):
    turned = (k[32:] @ [1, 1j]).repeat(2) * np.exp(1j * np.linspace(0, 12, 64)) + 1e-3
    return np.column_stack([turned.real, turned.imag])


@pytest.mark.parametrize("interleaves", [21, 2, 1])
def test_a_spiral_of_any_number_of_arms_is_a_frame(interleaves):
    frame = stream().change(traj=spiral).pick(range(interleaves)).only()
    assert (frame.kind, len(frame.k)) == ("path", interleaves)


def test_an_arm_may_have_as_many_samples_as_mrd_can_count():
    share = np.linspace(0, 1, 65535)
    arm = 0.5 * share[:, None] * np.column_stack([np.cos(100 * share), np.sin(100 * share)])
    scan = stream().pick([0]).change(lambda data: data[:, 32:33] * np.exp(-20 * share), lambda k: arm)
    np.testing.assert_allclose(scan.only().k[0], 32 * arm, atol=1e-3)


def test_a_spiral_header_with_no_trajectory_is_refused_by_name():
    with pytest.raises(InputError, match="spiral"):
        stream(trajectory=False).header({"encoding/trajectory": "spiral"}).read()


@pytest.mark.parametrize("heights", [(0, 0.95), (-0.95, 0.95)])
@pytest.mark.parametrize("echo", [1, 0])
def test_kz_is_never_taken_for_a_weight(heights, echo):
    scan = stream(echo=echo)
    for readout, height in zip(scan.readouts, np.linspace(*heights, 21), strict=True):
        along = readout.traj @ readout.traj[-1] / np.hypot(*readout.traj[-1])
        readout.traj = np.column_stack([readout.traj * np.sqrt(1 - height**2), along * height])
    frame = scan.read()[0].data
    assert frame.kind == "volume"
    np.testing.assert_allclose(frame.k, [32 * readout.traj for readout in scan.readouts], atol=1e-3)


def test_lines_that_miss_the_centre_are_refused():
    with pytest.raises(InputError, match="PROPELLER"):
        stream().change(traj=lambda k: k + 0.4 * k[0, ::-1] * (1, -1)).read()


def test_simultaneous_multi_slice_is_refused_by_name():
    with pytest.raises(InputError, match="simultaneous multi-slice"):
        stream().header({"encoding/parallelImaging/multiband/multiband_factor": 2}).read()
