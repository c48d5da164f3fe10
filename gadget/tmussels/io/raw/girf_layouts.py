"""Brings a measured GIRF, as other programs store it, into our layout: hertz from 0 on, and response [3, frequency]."""

import logging
import re
from collections.abc import Mapping

import numpy as np

from tmussels.exceptions import InputError
from tmussels.mrd.messages import Array

log = logging.getLogger(__name__)

_FREQUENCY_NAME = re.compile(r"hertz|hz|freq|^f+$|^f_")
_TIME_STEP_NAME = re.compile(r"^dt|dwell")
_AXIS_IN_NAME = re.compile(r"(?<![a-z])(?:girf|gstf|gmtf|g|h)?([xyz])(?![a-z])")
_SECONDS_PER_UNIT = (1, 1e-3, 1e-6, 1e-9)  # the units that a time step may have
_TIME_STEP_RANGE = (1e-7, 1e-4)  # seconds; it spans a factor of 1000, so one unit at most fits
_N_LOWEST = 5  # frequencies that show a gain
_MIN_SELF_GAIN = 0.5  # at those frequencies; B0 terms and cross terms are far below
_MAX_LISTED_ARRAYS = 8  # in an error message


def standard_layout(arrays: Mapping[str, Array], what: str) -> tuple[Array, Array]:
    """Return hertz [frequency] and the response [3, frequency] among a file's arrays. `what` names the file."""
    arrays = {name: np.squeeze(array) for name, array in arrays.items()}
    if "hertz" in arrays and "response" in arrays:
        hertz = arrays["hertz"]
        response = arrays["response"]
        if hertz.size < 2:
            raise InputError(f"{what} has {'one' if hertz.size else 'no'} frequency in hertz, and needs a whole range")
        self_terms = _self_terms(response)
        are_numbers = hertz.dtype.kind in "iuf" and response.dtype.kind in "iufc"
        if not are_numbers or self_terms is None or self_terms.shape[1:] != hertz.shape:
            return hertz, response  # for the caller to refuse
        return _one_sided(hertz, self_terms)

    readings = {}  # by the names of their arrays
    for response_name, response in _responses(arrays).items():
        for frequency_name, hertz in _frequencies(arrays, response).items():
            if _is_self_term(hertz, response):
                readings[f"{response_name} by {frequency_name}"] = hertz, response
    if len(readings) > 1:
        raise InputError(f"{what} holds several: {'; '.join(readings)}; save one as hertz and response")
    if not readings:
        missing = " and ".join(name for name in ("hertz", "response") if name not in arrays)
        listed = [f"{name} {list(array.shape)}" for name, array in arrays.items()][:_MAX_LISTED_ARRAYS]
        raise InputError(
            f"{what} lacks the array {missing}, and has no complex spectrum of x, y and z with its frequencies or its "
            f"time step under other names; it holds {', '.join(listed) or 'no numbers'}"
        )
    ((names, (hertz, response)),) = readings.items()
    log.info("the gradient response is read as %s, with its axes in the order x, y, z", names)
    return _one_sided(hertz, response)


def _responses(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return each complex array that can be [3, frequency], and each set of three vectors named for x, y and z."""
    responses = {}
    axes_by_pattern: dict[str, dict[str, Array]] = {}
    for name, array in arrays.items():
        if array.dtype.kind != "c":
            continue
        self_terms = _self_terms(array)
        axis = _AXIS_IN_NAME.search(name.lower())
        if self_terms is not None:
            responses[name] = self_terms
        elif array.ndim == 1 and axis:
            pattern = f"{name[: axis.start(1)]}[xyz]{name[axis.end(1) :]}"
            axes_by_pattern.setdefault(pattern, {})[axis[1]] = array
    for pattern, axes in axes_by_pattern.items():
        if len(axes) == 3 and len({len(array) for array in axes.values()}) == 1:
            responses[pattern] = np.array([axes[axis] for axis in "xyz"])
    return responses


def _self_terms(response: Array) -> Array | None:
    """Return [3, frequency] from an array with its axes in any order, or None.

    A third axis holds the fields that each gradient gives: x, y and z, or spherical harmonics that start with B0.
    """
    if response.ndim == 2 and 3 in response.shape:
        return response if len(response) == 3 else response.T
    if response.ndim != 3 or 3 not in response.shape:
        return None
    terms = response.transpose(np.argsort(response.shape))  # [gradient, field, frequency]
    if len(terms) != 3:
        return None
    first_field = 0 if terms.shape[1] == 3 else 1
    return terms[np.arange(3), first_field + np.arange(3)]


def _frequencies(arrays: Mapping[str, Array], response: Array) -> dict[str, Array]:
    """Return, by name, the vectors in hertz that fit the response, or else those that a time step implies."""
    stated = {}
    implied = {}
    for name, array in arrays.items():
        field = name.rpartition(".")[2].lower()
        if array.dtype.kind not in "iuf":
            continue
        if _FREQUENCY_NAME.search(field) and array.shape == response.shape[1:]:
            stated[name] = array * (1000.0 if "khz" in field else 1.0)
        elif _TIME_STEP_NAME.search(field) and not array.ndim:
            hertz = _fft_frequencies(float(array), response)
            if hertz is not None:
                implied[name] = hertz
    return stated or implied


def _fft_frequencies(time_step: float, response: Array) -> Array | None:
    """Return the frequencies of a two-sided FFT, shifted or not. A gradient passes low frequencies and no high ones."""
    shortest, longest = _TIME_STEP_RANGE
    seconds = [time_step * unit for unit in _SECONDS_PER_UNIT if shortest <= time_step * unit < longest]
    if not seconds:
        return None
    unshifted = np.fft.fftfreq(response.shape[1], seconds[0])
    orders = [hertz for hertz in (unshifted, np.fft.fftshift(unshifted)) if _is_self_term(hertz, response)]
    if len(orders) != 1:
        return None
    (hertz,) = orders
    return hertz if _is_self_term(hertz[hertz < 0], response[:, hertz < 0]) else None  # else it is one-sided


def _is_self_term(hertz: Array, response: Array) -> bool:
    lowest = np.argsort(abs(hertz))[:_N_LOWEST]
    gains = np.median(np.nan_to_num(response[:, lowest].real), axis=1)
    return bool(gains.min() > _MIN_SELF_GAIN)


def _one_sided(hertz: Array, response: Array) -> tuple[Array, Array]:
    """Keep 0 Hz and the frequencies above, in rising order. The others only mirror these, as a gradient is real."""
    hertz = hertz.astype(float)
    if not np.isfinite(hertz).all() or (hertz >= 0).sum() < 2:
        return hertz, response
    order = np.argsort(hertz)
    order = order[hertz[order] >= 0]
    return hertz[order], response[:, order]
