"""Fitting a triangular map to draws and their gradients."""
