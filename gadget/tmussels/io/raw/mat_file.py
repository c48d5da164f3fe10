"""Reads the numeric variables of a MATLAB .mat file, of any version from 5 on."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from tmussels.mrd.messages import Array

MAT_SIGNATURES = (b"MATLAB", b"Octave")


def read_mat(path: Path) -> dict[str, Array]:
    """Return the arrays by name, with a struct's fields as `struct.field`. Version 7.3 has its axes reversed."""
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path, "r", locking=False) as file:
            return _numeric_arrays(file)
    from scipy.io import loadmat

    return _numeric_arrays(loadmat(path, appendmat=False, simplify_cells=True))


def _numeric_arrays(variables: Mapping[str, Any], prefix: str = "") -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    for name, value in variables.items():
        if name.startswith(("__", "#")):  # MATLAB's own records
            continue
        if isinstance(value, Mapping):
            arrays |= _numeric_arrays(value, f"{prefix}{name}.")
        elif not isinstance(value, list):  # a cell array
            array = np.asarray(value)
            if array.dtype.names == ("real", "imag"):
                array = array["real"] + 1j * array["imag"]
            if array.dtype.kind in "iufc":
                arrays[prefix + name] = array
    return arrays
