"""Fitting proposals to draws and their gradients. Nothing here calls a target."""

from jaxais.fit.from_draws import gaussian_mixture, triangular_map

__all__ = ["gaussian_mixture", "triangular_map"]
