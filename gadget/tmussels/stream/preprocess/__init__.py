"""What is image data, and what is wrong with it."""
