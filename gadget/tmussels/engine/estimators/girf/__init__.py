"""The GIRF in time, for any trajectory."""
