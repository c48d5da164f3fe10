"""The numerics. Arrays only: no MRD, no sockets, no files."""
