"""Reads and writes a gradient impulse response function (GIRF) as a .npz file, and reads other programs' files.

A measured GIRF has only the arrays hertz [frequency] and response [axis, frequency]. A file from `tmussels learn` also
holds the likelihood of the fit. All the keys are a released format.
"""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from tmussels.engine.data import Girf, GirfLikelihood
from tmussels.engine.estimators.girf.gaps import filled, known_values
from tmussels.engine.estimators.girf.prior import WIDTHS
from tmussels.exceptions import InputError
from tmussels.io.raw.girf_layouts import standard_layout
from tmussels.io.raw.mat_file import MAT_SIGNATURES, read_mat
from tmussels.mrd.messages import Array

log = logging.getLogger(__name__)

# A file with only the response's arrays is version 1, and those two arrays always keep their meaning.
_FORMAT_VERSION = 2
_RESPONSE_KEYS = ("hertz", "response")
_LIKELIHOOD_KEYS = ("design", "readings", "strains", "uncertainty", "prior_uncertainty")
_OTHER_KEYS = ("tmussels_version", "base", "scanner")
_MIN_BANDWIDTH = 1000  # Hz. A response that ends below this is in kilohertz, or of no use.
_MAX_GAIN_ERROR = 0.3  # At low frequencies, the response may differ from 1 by so much.


def read_girf(source: "str | os.PathLike[str] | Mapping[str, Any]") -> Girf:
    """Read a GIRF from a .npz or .mat file, or take the arrays that the file would hold."""
    if isinstance(source, Mapping):
        return _checked_girf(source, "girf")
    if not isinstance(source, str | os.PathLike):
        raise InputError("girf must be the name of a .npz file, or a mapping with hertz and response")
    try:
        arrays = _read_arrays(Path(source))
    except Exception as error:  # NumPy, SciPy, h5py, zipfile and zlib each raise their own errors.
        cause = getattr(error, "strerror", None) or "it is not a whole .npz file of plain arrays, nor a whole .mat file"
        raise InputError(f"cannot read the gradient response {source}: {cause}") from None
    return _checked_girf(arrays, f"the gradient response {source}")


def _read_arrays(path: Path) -> dict[str, Array]:
    with path.open("rb") as file:
        if file.peek().startswith(MAT_SIGNATURES):
            return read_mat(path)
        with np.load(file, allow_pickle=False) as archive:
            keys = list(_RESPONSE_KEYS)
            if "tmussels_version" in archive:
                keys += [*_LIKELIHOOD_KEYS, *_OTHER_KEYS]
            elif not all(key in archive for key in keys):
                return _plain_arrays(archive)
            return {key: archive[key] for key in keys if key in archive}


def _plain_arrays(archive: Mapping[str, Array]) -> dict[str, Array]:
    """Read all arrays but the pickled ones, in which other programs keep their parameters."""
    arrays = {}
    for key in archive:
        with suppress(ValueError):
            arrays[key] = archive[key]
    return arrays


def write_girf(path: Path, girf: Girf, scanner: tuple[str, ...]) -> None:
    """Write a GIRF that was fitted to scans of this `scanner`, with its likelihood."""
    likelihood = girf.learnt
    assert likelihood
    arrays: dict[str, Any] = {
        "hertz": girf.hertz,
        "response": girf.response,
        "design": likelihood.design,
        "readings": likelihood.readings,
        "strains": likelihood.strains,
        "uncertainty": likelihood.uncertainty,
        "prior_uncertainty": likelihood.prior_uncertainty,
    }
    if likelihood.base is not None:
        arrays["base"] = likelihood.base
    arrays["tmussels_version"] = _FORMAT_VERSION
    arrays["scanner"] = np.array(scanner, str)
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def _checked_likelihood(arrays: Mapping[str, Any], shape: tuple[int, ...], what: str) -> GirfLikelihood | None:
    """Return None for version 1, and for a later version, of which only the response is understood.

    `shape` is that of the response.
    """
    if not np.array_equal(arrays.get("tmussels_version", 0), _FORMAT_VERSION):
        return None
    stored = [np.asarray(arrays.get(key, np.nan)) for key in _LIKELIHOOD_KEYS]
    design, observations, strains, uncertainty, prior_uncertainty = stored
    spectra = [uncertainty, prior_uncertainty]
    base = None
    if "base" in arrays:
        base = np.asarray(arrays["base"])
        spectra.append(base)
    are_numbers = all(array.dtype.kind in "fc" and np.isfinite(array).all() for array in (*stored, *spectra))
    shapes_agree = (
        observations.ndim == 1
        and design.shape == (WIDTHS.size, *observations.shape)
        and strains.shape[:-1] == (WIDTHS.size,)
        and all(spectrum.shape == shape for spectrum in spectra)
    )
    if not (are_numbers and shapes_agree):
        raise InputError(f"{what} is from tmussels learn, but its evidence is not whole; keep hertz and response alone")
    scanner = tuple(map(str, np.ravel(arrays.get("scanner", ()))))
    return GirfLikelihood(design, observations, strains, uncertainty, prior_uncertainty, base, scanner)


def _without_gaps(hertz: np.ndarray, response: np.ndarray, what: str) -> np.ndarray:
    """The response [3, frequency] with its zeros, NaN and spikes filled in."""
    is_known = known_values(response)
    if is_known.all():
        return response
    if not is_known[:, hertz >= _MIN_BANDWIDTH / 2].any():
        raise InputError(f"{what} is 0 or not finite above {_MIN_BANDWIDTH / 2:g} Hz, where a response is near 1")
    for axis, is_known_on_axis in zip("xyz", is_known, strict=True):
        if not is_known_on_axis[1:].any():
            log.warning("%s has no values for %s, so the mean of the other axes stands in", what, axis)
    log.info(
        "%s is 0, not finite or a spike in %d of %d values; these were filled in",
        what,
        (~is_known).sum(),
        is_known.size,
    )
    return filled(hertz, response, is_known)


def _checked_girf(arrays: Mapping[str, Any], what: str) -> Girf:
    """`what` names the source in errors."""
    hertz, response = standard_layout(arrays, what)
    if hertz.dtype.kind not in "iuf" or response.dtype.kind not in "iufc":
        raise InputError(f"{what} must hold real numbers in hertz, and complex ones in response")
    if hertz.ndim != 1 or response.shape != (3, hertz.size):
        raise InputError(
            f"{what} has hertz {list(hertz.shape)} and response {list(response.shape)}; "
            "they must be [frequency] and [3, frequency]"
        )
    hertz = hertz.astype(float)
    if not (np.isfinite(hertz).all() and np.isfinite(response).any()):
        raise InputError(f"{what} holds values that are not finite")
    if 0 < hertz[0] <= _MIN_BANDWIDTH / 2:  # no test pulse measured the lowest frequencies
        hertz = np.pad(hertz, (1, 0))
        response = np.pad(response, [(0, 0), (1, 0)])
    if hertz[0] != 0 or np.diff(hertz).min() <= 0 or hertz[-1] < _MIN_BANDWIDTH:
        raise InputError(f"in {what}, hertz must rise from 0 to {_MIN_BANDWIDTH} or more")
    response = _without_gaps(hertz, response, what)
    gains = np.median(response[:, hertz <= _MIN_BANDWIDTH / 2].real, axis=1)
    if abs(gains - 1).max() > _MAX_GAIN_ERROR:
        shown = ", ".join(f"{gain:.3g}" for gain in gains)
        raise InputError(f"{what} is {shown} at low frequencies, where a gradient's response is near 1")
    return Girf(hertz, response.astype(complex), _checked_likelihood(arrays, response.shape, what))
