"""The compiled log-likelihood ratios behind `glrt`, which gives their equation."""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import helper, kernel, short_loops


@helper
def _factors(share: float, free: int, nearly_all: float) -> tuple[float, float]:
    """Return ds and d(1 - s)/(d - 1), for a share s of a residual in d = `free` ≥ 2 dimensions."""
    clipped = min(max(share, 1 / free), nearly_all)
    return free * clipped, (1 - clipped) * (free / (free - 1))


@kernel
def log_ratios(gains: Array, costs: Array, effective: Array, free: int) -> Array:
    """Return the ratios (F, K) of waves that each took `gains` (F, K) from a residual, and left `costs` (F,).

    That residual had `free` dimensions, and has `effective` (F,) snapshots.
    """
    short_loops()
    ratios = np.empty(gains.shape)
    for f in range(len(gains)):
        for k in range(gains.shape[1]):
            inside, outside = _factors(gains[f, k] / (gains[f, k] + costs[f] + 1e-300), free, 1 - 1e-14)
            ratios[f, k] = effective[f] * max(-np.log(inside) - (free - 1) * np.log(outside), 0.0)
    return ratios


@kernel
def summed_ratios(shares: Array, free: int) -> Array:
    """Return the ratio per snapshot (G,), summed over the frequencies of single-precision shares (F, G)."""
    bins, size = shares.shape
    ratios, products = np.zeros(size), np.empty((2, size))
    for first in range(0, bins, 48):  # one logarithm serves as many factors as cannot underflow
        for g in range(size):
            products[0, g] = products[1, g] = 1.0
        for f in range(first, min(first + 48, bins)):
            for g in range(size):
                inside, outside = _factors(np.float64(shares[f, g]), free, 1 - 1e-5)
                products[0, g] *= inside
                products[1, g] *= outside
        for g in range(size):
            ratios[g] -= np.log(products[0, g]) + (free - 1) * np.log(products[1, g])
    return ratios


@kernel
def effective_snapshots(sphericity: Array, free: int, snapshots: float) -> Array:
    """Return how many snapshots (F,), up to `snapshots`, leave this `sphericity` in `free` dimensions.

    White noise in d dimensions has the sphericity (d + L) / (dL + 1): solve that for L.
    """
    short_loops()
    effective = np.empty(len(sphericity))
    for f in range(len(sphericity)):
        # The sphericity of a small residual scatters, and that alone should cost nothing.
        unevenness = (sphericity[f] * free - 1) / max(free - sphericity[f], 1e-9) - 1.5 / (free * snapshots)
        effective[f] = 1 / min(max(unevenness if free > 1 else 0.0, 1 / snapshots), 1.0)
    return effective
