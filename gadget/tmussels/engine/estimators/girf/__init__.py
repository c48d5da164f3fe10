"""The gradient impulse response function (GIRF): fitted to the scan itself, learnt from many scans, or given.

With k(t) the nominal trajectory, the true trajectory and the B0 phase are

    k'(t) = d(t) + sum_f M_f (h_f * d)(t),    phi(t) = sum_f b_f . (h_f * d)(t),    d(t) = k(t + tau)

The filters h_f are fixed: bandwidth, eddy currents, mechanical resonances and the prephaser's remains. The unknowns
are the delay tau and the M_f, which are symmetric matrices, and the vectors b_f. One array of coefficients
[row, filter] holds all of them, under a Gaussian prior. A wrong trajectory spreads ripples from every edge, so the fit
looks for the coefficients that make the image sparsest. docs/method.md has the equations.

k is in cycles per unit of the grids' length, and time is in microseconds, unless a docstring says otherwise.

Start at estimator.py, which the recipes call, and go on to fitters.py.

The model
    filters.py       the filters h_f
    fitted.py        coefficients -> shifts and phases
    prior.py         the prior, and the posterior under a likelihood

The fit to one frame
    fitters.py       the order of the stages, from coarse to fine
    stages.py        their settings
    gauss_newton.py  the steps within a stage
    fit_data.py      the samples that a stage sees
    subspace.py      the few combinations of filters that a stage can determine
    sparsity.py      the cost and its Jacobian
    nuisance.py      what a fit must allow for: fat, and a shift, turn or stretch of the whole image
    validation.py    the check on a coil that was not fitted
    judge.py         whether the result is kept

Special cases of that fit
    decay.py         T2* decay along centre-out readouts
    inward.py        readouts that end at the centre of k-space
    half_circle.py   whole spokes over 180 degrees, with hermitian.py

Beyond one frame
    scan_girf.py     one GIRF from all slices and echoes
    at_centre.py     how the alignment of whole spokes adds to that GIRF and uses it
    learning.py      one GIRF from many scans
    given.py         a GIRF from a file, with measured.py and gaps.py
    given_check.py   whether the scan's data contradict that file
    diagnostics.py   what the report says
"""
