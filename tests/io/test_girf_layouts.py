"""A measured GIRF in the forms in which other programs store it."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from tmussels.exceptions import InputError
from tmussels.io.raw.girf_file import read_girf

STEP = 1e-5  # seconds
FFT_ORDER = np.fft.fftfreq(1000, STEP)
CENTRED = np.fft.fftshift(FFT_ORDER)
BETWEEN = CENTRED + 50  # two-sided, with no 0 Hz


def response(hertz):
    return np.exp(-2e-6j * np.pi * np.outer([1, 2, 3], hertz) - (hertz / 25e3) ** 2)


def with_other_fields(hertz, n_fields):
    """[frequency, field, gradient], in which the fields start with B0 if there are more than three."""
    terms = np.full((len(hertz), n_fields, 3), 0.01j)
    terms[:, np.arange(3) + (n_fields > 3), np.arange(3)] = response(hertz).T
    return terms


LAYOUTS = {
    "two-sided": {"hertz": CENTRED, "response": response(CENTRED)},
    "in the FFT's order, transposed": {"hertz": FFT_ORDER[:, None], "response": response(FFT_ORDER).T},
    "with no 0 Hz": {"f": BETWEEN, "H": response(BETWEEN).T},
    "in kilohertz": {"freq_kHz": CENTRED / 1000, "GSTF": response(CENTRED)},
    "beside its B0 terms": {"freq": CENTRED, "GIRF": response(CENTRED).T, "b0": 0.01 * response(CENTRED).T},
    "with cross terms": {"freq": CENTRED, "girf": with_other_fields(CENTRED, 3), "time": np.arange(1000) * STEP},
    "with spherical harmonics": {"freq": CENTRED, "girf": with_other_fields(CENTRED, 16), "isFreqDomainGirf": 1},
    "axis by axis": {"ff": CENTRED} | dict(zip(("GIRF_z", "GIRF_y", "GIRF_x"), response(CENTRED)[::-1], strict=True)),
    "by its time step": {"dtGIRF": STEP, "GIRF": response(CENTRED).T},
    "by microseconds": {"dwellTime": 10, "GIRF_FT": response(FFT_ORDER)},
}


def save_mat_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            stored = np.array(np.array(array, ndmin=2).T, order="C")
            file[name] = stored.view([("real", float), ("imag", float)]) if np.iscomplexobj(stored) else stored
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "girf.npz": lambda path, arrays: np.savez(path, **arrays, parameters={"pickled": True}),
    "girf.mat": lambda path, arrays: savemat(path, arrays | {"comment": "text", "cell": np.array([1, "a"], object)}),
    "struct.mat": lambda path, arrays: savemat(path, {"scanner": arrays}),
    "version73.mat": save_mat_73,
}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_form_gives_the_same_response(tmp_path, name, layout):
    SAVERS[name](tmp_path / name, LAYOUTS[layout])
    girf = read_girf(tmp_path / name)
    assert girf.hertz[0] == 0 and girf.hertz[-1] == pytest.approx(50e3, rel=0.01)
    np.testing.assert_allclose(girf.response, response(girf.hertz), atol=1e-5)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"hertz": [0], "response": np.ones((3, 1))}, "has one frequency in hertz"),
        ({"hertz": 0, "response": np.ones(3)}, "has one frequency in hertz"),
        ({"hertz": [], "response": np.ones((3, 0))}, "has no frequency in hertz"),
        ({"GIRF": response(CENTRED)}, r"its frequencies or its time step .* GIRF \[3, 1000\]"),
        ({"GIRF_FT": response(CENTRED)[0], "freq": CENTRED}, "x, y and z"),
        ({"GIRF": response(FFT_ORDER[:500]), "dt": STEP}, "its frequencies"),
        ({"old": response(CENTRED), "new": response(CENTRED), "f": CENTRED}, "several: old by f; new by f"),
        ({"girf": response(CENTRED), "freq": CENTRED / 1000}, "must rise from 0 to 1000"),
    ],
)
def test_what_would_need_a_guess_is_refused(arrays, cause):
    with pytest.raises(InputError, match=cause):
        read_girf(arrays)
