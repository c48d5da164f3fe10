"""Gating: which cardiac phase and which breathing state each readout of a run saw.

`navigator` takes a signal from the centre of k-space, and `cycles` finds a rhythm in that signal. `heartbeat` and
`breathing` turn triggers and rhythms into `bins`, which engine/imaging/bins.py makes images of.
"""
