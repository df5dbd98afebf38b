"""The compiled log-likelihood ratios behind `glrt`, which gives their equation."""

import numpy as np

from ...core.aliases import Array
from ..kernels.jit import filler, helper, short_loops, unaliased


@helper
def _factors(share: float, free: int, nearly_all: float) -> tuple[float, float]:
    """Return ds and d(1 - s)/(d - 1), for a share s of a residual in d = `free` ≥ 2 dimensions."""
    clipped = min(max(share, 1 / free), nearly_all)
    return free * clipped, (1 - clipped) * (free / (free - 1))


def log_ratios(gains: Array, costs: Array, effective: Array, free: int) -> Array:
    """Return the ratios (F, K) of waves that each took `gains` (F, K) from a residual, and left `costs` (F,).

    That residual had `free` dimensions, and has `effective` (F,) snapshots.
    """
    ratios = np.empty(gains.shape)
    _fill_ratios(gains, costs, effective, free, ratios)
    return ratios


@filler
def _fill_ratios(gains: Array, costs: Array, effective: Array, free: int, ratios: Array) -> None:
    short_loops()
    for f in range(len(gains)):
        for k in range(gains.shape[1]):
            inside, outside = _factors(gains[f, k] / (gains[f, k] + costs[f] + 1e-300), free, 1 - 1e-14)
            ratios[f, k] = effective[f] * max(-np.log(inside) - (free - 1) * np.log(outside), 0.0)


def summed_ratios(shares: Array, free: int) -> Array:
    """Return the ratio per snapshot (G,), summed over the frequencies of single-precision shares (F, G)."""
    ratios = np.zeros(shares.shape[1])
    _add_ratios(shares, free, np.empty((2, len(ratios))), ratios)
    return ratios


@filler
def _add_ratios(shares: Array, free: int, products: Array, ratios: Array) -> None:
    unaliased()
    bins, size = shares.shape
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


def effective_snapshots(sphericity: Array, free: int, snapshots: float) -> Array:
    """Return how many snapshots (F,), up to `snapshots`, leave this `sphericity` in `free` dimensions.

    White noise in d dimensions has the sphericity (d + L) / (dL + 1): solve that for L.
    """
    # The sphericity of a small residual scatters, and that alone should cost nothing.
    unevenness = (sphericity * free - 1) / np.maximum(free - sphericity, 1e-9) - 1.5 / (free * snapshots)
    return 1 / np.minimum(np.maximum(unevenness * (free > 1), 1 / snapshots), 1.0)
