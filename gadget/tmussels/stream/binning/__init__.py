"""Binning: readouts are held until their frame ends, and are then copied into one array.

A readout passes through these modules in order:

- `held` unpacks its header, and `joining` joins ADC segments that belong to one readout.
- `frame_ends` (or `sliding_window`, if the user sets a frame length) collects readouts in `buffers` and decides when
  a frame is complete. `together` releases interleaved slices and echoes as one group.
- `averages` splits a frame whose averages would cancel.
- `raw_frame` builds the array, after `selection`, `trimming` and `sorting` have chosen and ordered the readouts.
"""
