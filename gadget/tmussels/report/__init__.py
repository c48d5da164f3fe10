"""JSON, HTML and picture output."""
