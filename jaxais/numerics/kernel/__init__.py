"""The density kernel: N components at S points, as a matrix or summed over the components.

Every denominator in the library comes through here. Points are taken a tile at a time, and a tile takes one of three
paths:

- `unrolled`, in few dimensions: differences first, the coordinates written out, everything in one fused loop.
- `expanded`, in more: squared distances as one product. That cancels, so each tile's error is bounded.
- `exact`, where that bound fails, for a few full matrices, and for boxes: differences first.

`paths` chooses among them, `tiles` sizes the tiles for the platform, and `pallas` is `expanded` as one fused kernel.
`slopes` is the derivative of `unrolled`.
"""

from jaxais.numerics.kernel.components import Boxes, Components, Ellipses
from jaxais.numerics.kernel.paths import density_kernel, log_matrix, log_sum

__all__ = ["Boxes", "Components", "Ellipses", "density_kernel", "log_matrix", "log_sum"]
