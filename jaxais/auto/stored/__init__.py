"""A run on disk, and the way back from it."""
