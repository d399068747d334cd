"""Importance weights: the denominators that `gamis` takes as its `weighting`, weight transforms, and `ess`.

A draw's weight is the target divided by a density that is called its denominator. A run uses N proposals in each of T
steps, which makes a grid of N × T proposals. Each kind of denominator cuts that grid into blocks, and weighs each draw
against the equal mixture of the block that it came from (Martino, Elvira, Luengo and Corander, 2017, Table 3). Larger
blocks give weights of lower variance. They cost more evaluations of the proposals, but no more of the target.
"""

from jaxais.weights.denominators import full, partial, spatial, standard, temporal
from jaxais.weights.diagnostics import ess
from jaxais.weights.transforms import clip, temper, truncate

__all__ = ["clip", "ess", "full", "partial", "spatial", "standard", "temper", "temporal", "truncate"]
