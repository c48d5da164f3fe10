"""The correction as a step: readouts go on to another reconstruction, and no image does."""
