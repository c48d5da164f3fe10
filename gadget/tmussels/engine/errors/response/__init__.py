"""The gradients' response in time, for any path."""
