"""The trajectory that a Pulseq sequence plays."""

import io
import tempfile
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

from tmussels.exceptions import InputError
from tmussels.formats.raw.extras import load_extra
from tmussels.formats.raw.given_paths import Played
from tmussels.mrd.markup import decode

_LARGEST_FOV = 5  # metres; early sequences gave millimetres


def read_sequence(path: Path) -> Played:
    sequence = load_extra("pypulseq", "a Pulseq file").Sequence()
    try:
        with warnings.catch_warnings(), redirect_stdout(io.StringIO()), tempfile.NamedTemporaryFile() as copy:
            # pypulseq takes no byte-order mark, and loops for ever if the last shape has no empty line after it.
            copy.write(decode(path.read_bytes()).encode("ascii", "replace") + b"\n\n")
            copy.flush()
            warnings.simplefilter("ignore")  # of the file's age, and of a scanner's limits
            sequence.read(copy.name, detect_rf_use=True)  # or a fat saturation would count as an excitation
            adcs = [adc for block in sequence.block_events if (adc := sequence.get_block(block).adc) is not None]
            is_noise = np.broadcast_to(sequence.evaluate_labels(evolution="adc").get("NOISE", 0), len(adcs))
            k, _, excitations, _, times = sequence.calculate_kspace()
            fov = np.array(sequence.definitions.get("FOV", ()), float).ravel()
    except Exception as error:  # the parser checks little, so a damaged file can raise anything
        raise InputError(
            f"{path} cannot be read as a Pulseq sequence; it is cut, damaged or newer than pypulseq ({error})"
        ) from None
    ends = np.cumsum([int(adc.num_samples) for adc in adcs], dtype=int)
    paths, kept = np.split(k.T.astype(np.float32, order="C"), ends[:-1]), np.flatnonzero(is_noise == 0)
    silent = int((times[ends[kept] - 1] < excitations[0]).sum()) if len(excitations) else 0
    if silent == len(kept) or not all(np.isfinite(paths[n]).all() for n in kept):
        raise InputError(f"{path} plays no readout after an excitation, or one during it")
    has_fov = len(fov) == 3 and np.isfinite(fov).all() and fov.min() > 0
    millimetres = (fov * (1 if fov.max() > _LARGEST_FOV else 1000)).tolist() if has_fov else ()
    return Played([paths[n] for n in kept], [1e6 * adcs[n].dwell for n in kept], silent, tuple(millimetres))
