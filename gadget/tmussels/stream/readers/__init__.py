"""One reader for each kind of trajectory, which places a raw frame in k-space."""
