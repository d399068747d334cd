"""Fitting a sparse map to draws and their gradients, in NumPy."""
