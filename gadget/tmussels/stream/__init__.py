"""From readouts to frames, through the engine, and on to MRD images."""
