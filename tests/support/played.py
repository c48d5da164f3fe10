"""Files of scans that a gradient system has played, in the current folder."""

import numpy as np

from tmussels.mrd.hdf5 import write_raw
from tmussels.simulator.hardware import Axis, GradientSystem
from tmussels.simulator.mrd_stream import Simulation

SYSTEM = GradientSystem(Axis(5.0, eddies=((0.02, 60.0),)), Axis(-1.5), Axis(3.0))


def save_scan(scan, edit_header=lambda xml: xml, change=lambda readout: None, **options):
    simulation = Simulation(scan, **options)
    readouts = list(simulation.readouts())
    for readout in readouts:
        change(readout)
    write_raw("raw.h5", edit_header(simulation.xml), readouts)
    return "raw.h5"


def save_girf(system=SYSTEM):
    girf = system.girf(step=100)
    np.savez("girf.npz", hertz=girf.hertz, response=girf.response)
    return "girf.npz"
