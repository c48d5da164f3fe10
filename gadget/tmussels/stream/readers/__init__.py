"""One reader for each type of trajectory. A reader gives a raw frame its k-space coordinates."""
