"""The head that moves."""

import numpy as np
import pytest

from tmussels.cli import main
from tmussels.simulator.head import SCALP, HeadCourse


@pytest.mark.parametrize("n_axes", [2, 3])
def test_the_course_has_the_size_that_was_asked_for(n_axes):
    course = HeadCourse.random(np.random.default_rng(0), 200, n_axes, 0.02)
    assert np.abs(course.translations).max(0) == pytest.approx([0.02] * n_axes)
    assert np.abs(course.rotations).max(0) * SCALP == pytest.approx([0.02] * 3 if n_axes == 3 else [0, 0, 0.02])
    assert course.translations.mean(0) == pytest.approx([0] * n_axes)


def test_a_point_turns_and_then_shifts():
    course = HeadCourse(np.array([[0.1, 0]]), np.array([[0, 0, np.pi / 2]]))
    k = np.random.default_rng(0).normal(0, 5, (1, 10, 2))
    samples = course.signal(lambda k: np.exp(-2j * np.pi * k @ [0.3, 0])[None], k, np.arange(1))
    assert np.allclose(samples[0], np.exp(-2j * np.pi * k @ [0.1, 0.3]), atol=1e-5)


@pytest.mark.parametrize("kind", ["epi", "stack"])
def test_kinds_that_cannot_move_are_refused(kind, tmp_path, capfd):
    assert main(["simulate", "-o", str(tmp_path / "raw.h5"), "--kind", kind, "--move", "2"]) != 0
    assert f"--move does not apply to --kind {kind}" in capfd.readouterr().err
