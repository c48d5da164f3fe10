"""From samples and a calibration to an image. No module here keeps state, and `frame.image_frame` is the entry point.

sense_model.py   regularised SENSE for one frame
edges.py         a prior on edges, which improves the linear image of an undersampled frame
temporal.py      the previous frame's image as a prior
lagged.py        a cheap way to apply phase maps in the later frames of a series
partial_slab.py  partial Fourier along the kz of a stack
"""
