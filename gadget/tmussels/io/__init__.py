"""Files in and out: raw data, trajectories, settings and images. The MRD format itself is in `mrd`."""
