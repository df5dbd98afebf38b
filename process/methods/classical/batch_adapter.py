"""The form in which `estimate_many` runs a cheap method on a straight line."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ....core.aliases import Array
from ...geometry.steering import Manifold
from ...model.problem import Problem, Solution

BatchAnswer = tuple[Array, int, Mapping[str, Any]]
"""The sines, or none if the method did not converge or has a warning; the iterations; the evidence."""


def batched(solve: Callable[[Problem], Solution]) -> Callable[[Array, float, Manifold, int], BatchAnswer]:
    """Return `Method._solve_many` for a solver that does not need its snapshots compressed."""

    def solve_one(data: Array, scale: float, manifold: Manifold, count: int) -> BatchAnswer:
        solution = solve(Problem(data, data.shape[1], scale, manifold, count))
        sines = (
            manifold.sines(solution.directions)
            if solution.converged and not solution.warnings
            else np.zeros(0)
        )
        return sines, solution.iterations, solution.evidence

    return solve_one
