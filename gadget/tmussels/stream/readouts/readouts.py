"""A correction put into a readout, for `output=readouts` and `--corrected-raw` alike."""

import numpy as np

from tmussels.engine.results import Diagnostics
from tmussels.mrd.messages import READOUT_HEAD, Array, Readout

NO_TRAJECTORY = "EPI lines get no estimated trajectory"


def corrected(readout: Readout, traj: Array, factor: Array) -> Readout:
    """At traj [sample, dimension], and with its samples times factor [1 or sample]."""
    head = own_head(readout)
    head["trajectory_dimensions"] = traj.shape[1]
    with np.errstate(all="ignore"):  # damaged samples stay damaged
        return Readout(head, readout.data * factor.astype(np.complex64), traj.astype(np.float32))


def own_head(readout: Readout) -> np.void:
    """A copy that may be written to."""
    return np.frombuffer(bytearray(readout.head.tobytes()), READOUT_HEAD)[0]


def shortfalls(diagnostics: Diagnostics) -> list[str]:
    """Warnings of what the correction has found, and readouts cannot carry."""
    phases = (
        "the corrected readouts have their own shift and phase, but a trajectory cannot hold "
        "the phase maps (eddy fields) that were also found"
    )
    fields = (
        "the corrected readouts cannot hold fields that vary across the image or from slice to slice of a stack, "
        "so their blur stays"
    )
    return [phases] * diagnostics.has_phase_maps + [fields] * diagnostics.has_fields
