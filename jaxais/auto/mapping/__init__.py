"""Learning a triangular map, for a target that the Gaussian mixture cannot follow."""
