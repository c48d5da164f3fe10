"""A gradient response as a .npz file: a measured one, or one from `tmussels learn`, which holds more."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tmussels.engine.data import Girf, GirfLikelihood
from tmussels.engine.estimators.girf.prior import WIDTHS
from tmussels.exceptions import InputError

_NAMES = ("hertz", "response")
VERSION = 2  # of the arrays below. A file of `_NAMES` alone is version 1, and those two always keep their meaning
_LEARNT = ("design", "readings", "strains", "uncertainty", "prior_uncertainty")
_MORE = ("tmussels_version", "base", "scanner")
_FEWEST_HERTZ = 1000  # a response that ends below this is in kilohertz, or of no use


def read_girf(source: "str | os.PathLike[str] | Mapping[str, Any]") -> Girf:
    """From a file's name, or from the arrays that it would hold."""
    if isinstance(source, Mapping):
        return _checked(source, "girf")
    if not isinstance(source, str | os.PathLike):
        raise InputError("girf must be the name of a .npz file, or a mapping with hertz and response")
    try:
        with open(source, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in _NAMES if name in archive}
            if "tmussels_version" in archive:
                arrays |= {name: archive[name] for name in (*_LEARNT, *_MORE) if name in archive}
    except Exception as error:  # NumPy, zipfile and zlib each have their own
        cause = getattr(error, "strerror", None) or "it is not a whole .npz file of plain arrays"
        raise InputError(f"cannot read the gradient response {source}: {cause}") from None
    return _checked(arrays, f"the gradient response {source}")


def write_girf(path: Path, girf: Girf, scanner: tuple[str, ...]) -> None:
    assert girf.learnt
    arrays: dict[str, Any] = {name: getattr(girf.learnt, name) for name in _LEARNT}
    arrays |= {} if girf.learnt.base is None else {"base": girf.learnt.base}
    arrays |= {"tmussels_version": VERSION, "scanner": np.array(scanner, str)}
    with path.open("wb") as file:
        np.savez_compressed(file, hertz=girf.hertz, response=girf.response, **arrays)


def _learnt(arrays: Mapping[str, Any], shape: tuple[int, ...], what: str) -> GirfLikelihood | None:
    """None also for a later version, of which only the response is known."""
    if not np.array_equal(arrays.get("tmussels_version", 0), VERSION):
        return None
    design, readings, strains, *errors = (np.asarray(arrays.get(name, np.nan)) for name in _LEARNT)
    base = None if "base" not in arrays else np.asarray(arrays["base"])
    spectra = [*errors, *([] if base is None else [base])]
    is_numbers = all(a.dtype.kind in "fc" and np.isfinite(a).all() for a in (design, readings, strains, *spectra))
    is_whole = design.shape == (WIDTHS.size, *readings.shape) and strains.shape[:-1] == (WIDTHS.size,)
    if not (is_numbers and is_whole and readings.ndim == 1 and all(each.shape == shape for each in spectra)):
        raise InputError(f"{what} is from tmussels learn, but its evidence is not whole; keep hertz and response alone")
    scanner = tuple(map(str, np.ravel(arrays.get("scanner", ()))))
    return GirfLikelihood(design, readings, strains, errors[0], errors[1], base, scanner)


def _checked(arrays: Mapping[str, Any], what: str) -> Girf:
    if missing := [name for name in _NAMES if name not in arrays]:
        raise InputError(f"{what} lacks the array {' and '.join(missing)}")
    hertz, response = (np.squeeze(arrays[name]) for name in _NAMES)
    if hertz.dtype.kind not in "iuf" or response.dtype.kind not in "iufc":
        raise InputError(f"{what} must hold real numbers in hertz, and complex ones in response")
    if hertz.ndim != 1 or response.shape != (3, hertz.size):
        raise InputError(
            f"{what} has hertz {list(hertz.shape)} and response {list(response.shape)}; "
            "they must be [frequency] and [3, frequency]"
        )
    hertz = hertz.astype(float)
    if not (np.isfinite(hertz).all() and np.isfinite(response).all()):
        raise InputError(f"{what} holds values that are not finite")
    if not hertz.size or hertz[0] != 0 or np.diff(hertz).min() <= 0 or hertz[-1] < _FEWEST_HERTZ:
        raise InputError(f"in {what}, hertz must rise from 0 to {_FEWEST_HERTZ} or more")
    gains = np.median(response[:, hertz <= _FEWEST_HERTZ / 2].real, axis=1)
    if abs(gains - 1).max() > 0.3:
        shown = ", ".join(f"{gain:.3g}" for gain in gains)
        raise InputError(f"{what} is {shown} at low frequencies, where a gradient's response is near 1")
    return Girf(hertz, response.astype(complex), _learnt(arrays, response.shape, what))
