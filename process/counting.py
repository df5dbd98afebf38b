"""Counting sources: by fitting waves, or by the classical tests on the covariance's eigenvalues."""

import numpy as np

from ..core.aliases import Array
from .arrivals import Arrivals, find_arrivals
from .background import Background
from .echoes import Sifter
from .fitting import WaveFitter
from .problem import Problem

COUNTERS = ("auto", "mdl", "aic", "sorte")
_COUNTLESS = 100_000


def count_sources(problem: Problem, most: int, counter: str = "auto") -> int:
    """Return how many sources, from 0 to `most`, the problem holds."""
    if counter != "auto":
        return count_by_eigenvalues(problem.data[None], problem.snapshots, most, counter)
    return int(find_sources(problem, Background(WaveFitter.of(problem), problem.snapshots), most)[1].sum())


def find_sources(problem: Problem, background: Background, most: int | None = None) -> tuple[Arrivals, Array]:
    """Return the waves in a problem, and which of them are sources."""
    arrivals = find_arrivals(background, problem.sensors - 1 if most is None else most)
    in_order = problem.frames is not None and problem.frames.shape[1] == problem.snapshots
    return Sifter(
        background, problem.frames[None] if problem.frames is not None and in_order else None
    ).sources(arrivals)[:2]


def snapshots_worth(problem: Problem) -> int:
    """Return how many snapshots a covariance seems to be the mean of."""
    values = np.linalg.svd(problem.data, compute_uv=False) ** 2
    rank = int(np.count_nonzero(values > 1e-7 * values[0]))
    arrivals = find_arrivals(Background(WaveFitter.of(problem), _COUNTLESS), problem.sensors // 2)
    worth = round(float(arrivals.worth[0]))
    if rank == problem.sensors:
        return max(worth, rank)
    # Either few snapshots, or no noise.
    return (
        _COUNTLESS if arrivals.fit.cost < 1e-7 * np.sum(np.abs(arrivals.weighed.fitter.data) ** 2) else rank
    )


def count_by_eigenvalues(data: Array, snapshots: float, most: int, counter: str) -> int:
    """Count by "mdl", "aic" or "sorte" in data (F, M, M), a square root of each frequency's covariance.

    MDL and AIC (Wax and Kailath, 1985) minimise L(M - k) log(arithmetic / geometric mean of the M - k
    smallest eigenvalues) plus k(2M - k) times ½ log L or 1, summed over the frequencies.
    """
    values = np.linalg.svd(data, compute_uv=False) ** 2
    values = np.maximum(values, 1e-10 * values[:, :1])
    sensors = values.shape[1]
    counts, sizes = np.arange(sensors), np.arange(sensors, 0, -1)
    means = np.cumsum(values[:, ::-1], axis=1)[:, ::-1] / sizes
    misfit = snapshots * (sizes * np.log(means) - np.cumsum(np.log(values[:, ::-1]), axis=1)[:, ::-1])
    penalty = counts * (2 * sensors - counts) * (1.0 if counter == "aic" else np.log(snapshots) / 2)
    count = int(np.argmin((misfit.mean(axis=0) + penalty)[: most + 1]))
    if counter != "sorte" or not count:  # SORTE cannot answer zero, so MDL decides that
        return count
    return _sorte((values / values[:, :1]).mean(axis=0), most)


def _sorte(values: Array, most: int) -> int:
    """Minimise var(gaps k + 1...) / var(gaps k...) over k = 1..M - 3 (He et al., 2010)."""
    gaps = -np.diff(values)
    variances = np.array([gaps[k:].var() for k in range(len(gaps) - 1)])
    ratios = np.divide(
        variances[1:], variances[:-1], out=np.full(len(gaps) - 2, np.inf), where=variances[:-1] > 0
    )
    return int(np.argmin(ratios[:most])) + 1
