"""The numerics, on arrays of two or three axes: no MRD, no sockets, no files."""
