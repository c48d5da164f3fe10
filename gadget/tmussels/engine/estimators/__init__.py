"""The sources of error, the correction that they add up to, and their judge."""
