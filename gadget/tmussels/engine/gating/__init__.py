"""Gating: which cardiac phase and which breathing state each readout of a run saw.

`navigator` takes a signal from the centre of k-space, and `cycles` finds a rhythm in that signal. `heartbeat` and
`breathing` turn triggers and rhythms into `bins`, which engine/imaging/bins.py makes images of.

Triggers come from the first source that gives `heartbeat.FEWEST_BEATS` even beats: the time stamps, the ECG, or the
centre of k-space. The gradients' errors are found in the stillest readouts, `bins.STILL_SHARE` of the run. Errors of
single spokes, shot phases and poses are not corrected. A train of saturation or inversion pulses can pass for a rhythm.
"""
