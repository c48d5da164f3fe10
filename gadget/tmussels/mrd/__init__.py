"""The MRD format and nothing else: headers, readouts and images, on the wire and in HDF5."""
