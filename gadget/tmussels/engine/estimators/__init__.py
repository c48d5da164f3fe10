"""One estimator for each source of error. `base.py` has their interface, and `mussels/` is the paper's method."""
