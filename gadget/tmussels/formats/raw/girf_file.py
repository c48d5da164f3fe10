"""A measured gradient response, from a .npz file."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from tmussels.engine.acquired import Girf
from tmussels.exceptions import InputError

_NAMES = ("hertz", "response")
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
    except Exception as error:  # NumPy, zipfile and zlib each have their own
        cause = getattr(error, "strerror", None) or "it is not a whole .npz file of plain arrays"
        raise InputError(f"cannot read the gradient response {source}: {cause}") from None
    return _checked(arrays, f"the gradient response {source}")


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
    return Girf(hertz, response.astype(complex))
