"""The door for files and pipes."""
