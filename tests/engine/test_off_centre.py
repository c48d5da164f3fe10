"""Off the isocentre, the gradients' errors also leave a phase, which the same GIRF explains."""

from dataclasses import replace

import numpy as np
import pytest

from tmussels.engine.data import Girf, ImageSize
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.hardware import Axis, GradientSystem
from tmussels.simulator.noncartesian import PathScan

MICROSECONDS = (6.0, 2.0, 4.0)
SCAN = PathScan(path="spiral", matrix=48, coils=2, system=GradientSystem(*map(Axis, MICROSECONDS)))
OFF_CENTRE = np.array([0.5, -0.3])
HERTZ = np.linspace(0, 1e5, 501)
GIRF = Girf(HERTZ, np.exp(-2e-6j * np.pi * np.outer(MICROSECONDS, HERTZ)), is_binding=True)


@pytest.mark.slow
@pytest.mark.parametrize(("is_shifted", "girf"), [(True, None), (False, None), (True, GIRF)])
def test_a_spiral_far_off_centre_is_corrected_with_or_without_the_phase_of_its_shift(is_shifted, girf):
    kdata = SCAN.acquire()
    phase = -2 * np.pi * is_shifted * (SCAN.true_k() - kdata.k) @ OFF_CENTRE
    samples = (kdata.samples * np.exp(1j * phase)).astype(np.complex64)
    series = Series(SCAN.kind, ImageSize(SCAN.shape), Settings())
    result = series.reconstruct(replace(kdata, samples=samples, off_centre=OFF_CENTRE, girf=girf))
    assert series.state.scan.girf.has_shift_phase == is_shifted
    assert relative_error(result.image, SCAN.truth()) < 0.04
    assert result.diagnostics.delay.xx * SCAN.dwell == pytest.approx(-6, abs=0.5)
