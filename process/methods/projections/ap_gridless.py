"""AP-Gridless (Wagner et al. 2021, Alg. 4).

As printed it depends on the data's scale, and noise makes T grow without end. Here Y has a fixed norm,
Q is in proportion to YᴴY / M, and the block matrix is divided by its spectral norm before each projection.
"""

import numpy as np

from ....core.aliases import Array
from ...model.problem import Problem, Solution
from ..classical.irregular_root_music import principal_axes
from ..classical.null_search import line_table
from ..classical.null_spectrum import null_evidence
from ..classical.spatial_smoothing import decorrelated
from .ap_gridless_kernels import alternate

# A smaller ‖Y‖ takes smaller steps to a fixed point nearer the likelihood's peak. With 3 snapshots at
# 20 dB, a norm of 1 leaves the error about a tenth above the bound; with one snapshot it costs nothing.
_NORM_OF_SEVERAL = 0.6


def orthogonal_snapshots(problem: Problem) -> tuple[Array, Array]:
    """Return rows (r, M) of unit total norm with the data's covariance, at right angles, and their squares.

    Turning the snapshots changes no projection, and makes YᴴY diagonal.
    """
    total = problem.sensors * problem.snapshots
    if problem.data.shape[1] == 1:
        return problem.data.reshape(1, -1) / np.sqrt(total), np.ones(1)
    values, vectors = principal_axes(problem.data, problem.sensors)
    return vectors * np.sqrt(values / total)[:, None], values / total


def ap_gridless(
    problem: Problem,
    *,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    forward_backward: bool = False,
    smoothing: int = 1,
) -> Solution:
    problem = decorrelated(problem, forward_backward, smoothing)
    manifold = problem.manifold
    data, squares = orthogonal_snapshots(problem)
    norm = 1.0 if len(data) == 1 else _NORM_OF_SEVERAL
    corner = norm * squares / problem.sensors
    limit = min(max(int(max_iterations), 1), 2**31)
    sines, subspace, iterations, converged = alternate(
        norm * data, corner, problem.count, *line_table(manifold), float(tolerance), limit
    )
    return Solution(manifold.from_sines(sines), converged, iterations, null_evidence(subspace, manifold))
