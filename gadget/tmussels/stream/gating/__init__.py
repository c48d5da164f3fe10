"""Gating, as one stage between the readers and the engine: frames go in, and one binned frame for each run comes out.

- `request` reads what the settings and the header ask for.
- `gate` is the stage. It holds frames in `runs` until a slice's run is over, and has engine/gating/ bin the run.
- `clock` and `ecg` give the readouts' times and the triggers.
- `gated_run` gives each bin's image, and each readout, its counters.
"""
