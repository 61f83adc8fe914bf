"""The compiled solves with many small covariances."""

import math

from torch import Tensor

from torchffbs.base.allocation import allocate
from torchffbs.blocks.native.call import Call


def solve_compiled(triangles: Tensor, added: Tensor, right_sides: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The inverses, the solutions and the pivots of `blocks.triangles.solve_triangles`."""
    count, size = added.shape
    triangles_shape = (count, size * (size + 1) // 2)
    inverses = allocate(added, *triangles_shape)
    solutions, pivots = added.new_empty(2, count, size)
    call = Call.without_a_forest(work=math.prod(triangles_shape))
    call.run(
        "solve_triangles",
        count=count,
        size=size,
        triangles=call.reading(triangles, triangles_shape),
        added=call.reading(added, (count, size)),
        b=call.reading(right_sides, (count, size)),
        inverses=call.writing(inverses, triangles_shape),
        x=call.writing(solutions, (count, size)),
        pivots=call.writing(pivots, (count, size)),
    )
    return inverses, solutions, pivots
