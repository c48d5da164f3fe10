"""The release's number. It stands here because the package's metadata is slow to load."""

VERSION = "0.5.2"
