"""What every estimator builds on: coil compression, coil maps, coarse images and SENSE."""
