"""Errors that are constant along a spoke: gradient delays, eddy-current phases, gains and higher-order fields.

All spokes cross near the centre of k-space, and only the right errors make the spokes agree there. Read the modules
in this order:

1. `centre` defines that cost and its derivatives.
2. `error_model` describes the errors as functions of a spoke's angle.
3. `gauss_newton` fits such a model.
4. `first_order` finds starting values for the delay and the phase.
5. `courses`, one folder up, finds how the patient's signal changes in time.
6. `selection` picks the spokes to fit, and extends the result to the others.
7. `align` chooses which courses and families of errors the data support.
8. `estimator` applies the result to a series, frame by frame.

`tracr` is the published method that the T-MUSSELS paper compares itself with.
"""
