"""Whether a frame carries the phase that the gradients' errors leave in a field of view off the isocentre.

A field of view is shifted by the phase 2 pi k . shift of the nominal k. Where the true k differs by an error, the
phase -2 pi error . shift stays in the samples. So the same GIRF gives both the error and that phase. Data that were
not shifted in this way, such as a simulation's, lack the phase whatever their position says.
"""

from dataclasses import replace

import numpy as np

from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array, KData
from tmussels.engine.estimators.girf.filters import FilterBank
from tmussels.engine.estimators.girf.fit_data import MultiscaleData
from tmussels.engine.estimators.girf.gauss_newton import GaussNewtonFit
from tmussels.engine.estimators.girf.measured import measured_shifts
from tmussels.engine.estimators.girf.prior import WIDTHS, prior_knowledge
from tmussels.engine.estimators.girf.stages import STAGES
from tmussels.engine.operators.fourier import phasor

MIN_GAIN = 0.02  # fraction of the misfit by which a fit without the phase must do better, since every scanner leaves it


def has_shift_phase(kdata: KData, survey: Survey) -> bool:
    """Fit the delays to a coarse image of virtual coils with and without the phase, and compare the misfits.

    Data that are too coarse for such a fit are left alone.
    """

    def misfit(off_centre: Array | None) -> float:
        bank = FilterBank(kdata.k.shape[1], kdata.dwell, kdata.axes, off_centre=off_centre)
        data = MultiscaleData(replace(kdata, samples=kdata.samples * given_factors(kdata, bank)), survey, kdata.k)
        if not data.can_show_girf:
            return 0.0
        fit = GaussNewtonFit(bank, np.zeros(WIDTHS.shape), prior_knowledge(kdata.girf))
        return fit.run(data, STAGES[kdata.k.shape[-1]][0]).misfit

    return misfit(None) > (1 - MIN_GAIN) * misfit(kdata.off_centre)


def given_factors(kdata: KData, bank: FilterBank) -> Array:
    """Return the factors [1 or readout, 1 or sample] that take off the phase of a given GIRF's errors.

    The frame's k already holds those errors, so the nominal k is first found by one step back.
    """
    if not (kdata.girf and bank.phase_of_shift.any()):
        return np.ones((1, 1), np.complex64)
    nominal = kdata.k - measured_shifts(kdata.k, kdata.dwell, kdata.girf, kdata.axes)
    return phasor(-measured_shifts(nominal, kdata.dwell, kdata.girf, kdata.axes) @ bank.phase_of_shift)
