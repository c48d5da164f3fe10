"""The numerics, on arrays alone: no MRD, no sockets, no files.

Start at `series.py`. `recipes.py` lists the estimators that each trajectory gets, and `calibration.py` has the signal
model that they share.
"""
