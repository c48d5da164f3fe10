"""From corrected readouts to an image: noise, coil maps and SENSE."""
