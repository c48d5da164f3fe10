"""Preprocessing: tells image data from other readouts, and finds and repairs faults in the samples.

- As readouts arrive: `capacity`, `coil_scan_flag`, `slice_position`, `covariance` and `references`.
- While a frame's array is built: `damage` finds the readouts and channels that cannot be used.
- On the finished array: `repair` runs `pilot_tone`, `spikes`, `receiver` and `rf_spoiling`, which look at a `subset`.
"""
