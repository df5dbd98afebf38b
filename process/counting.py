"""Counting sources: by fitting waves, or by the classical tests on the covariance's eigenvalues."""

import numpy as np

from ..core import SensorArray
from ..core.aliases import Array
from .arrivals import Arrivals, find_arrivals
from .background import Background
from .echoes import Sifter
from .fitting import WaveFitter
from .problem import Problem
from .stft import BIN_SPREAD

COUNTERS = ("auto", "mdl", "aic", "sorte")
_COUNTLESS = 100_000
_HIGHEST_FLOOR = 0.1


def count_sources(problem: Problem, most: int, counter: str = "auto") -> int:
    """Return how many sources, from 0 to `most`, the problem holds."""
    if counter != "auto":
        floor = leakage_floor(problem.manifold.array, problem.bin_hz)
        return count_by_eigenvalues(problem.data[None], problem.snapshots, most, counter, floor)
    return int(find_sources(problem, Background(WaveFitter.of(problem), problem.snapshots), most)[1].sum())


def find_sources(problem: Problem, background: Background, most: int | None = None) -> tuple[Arrivals, Array]:
    """Return the waves in a problem, and which of them are sources."""
    most = problem.sensors - 1 if most is None else most
    if _has_twins(problem):  # they cost the data a dimension, so enough waves would fit any noise exactly
        most = min(most, problem.sensors // 2)
    arrivals = find_arrivals(background, most)
    frames = problem.frames
    in_order = frames[None] if frames is not None and frames.shape[1] == problem.snapshots else None
    return Sifter(background, in_order, problem.bin_hz).sources(arrivals)[:2]


def _has_twins(problem: Problem) -> bool:
    """Whether two sensors hold the same signal, over enough snapshots to rule out chance."""
    if problem.snapshots < problem.sensors:
        return False
    powers = problem.covariance.diagonal().real
    differences = powers[:, None] + powers - 2 * problem.covariance.real
    return bool(np.count_nonzero(differences < 1e-9) > problem.sensors)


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


def leakage_floor(array: SensorArray, bin_hz: float) -> float:
    """Return the share of a wave's eigenvalue that the width of an STFT's bin may move into a second one."""
    mean_square_s2 = float(np.vdot(array.offsets_m, array.offsets_m)) / (len(array) * array.speed**2)
    return min(1.5 * (2 * np.pi * BIN_SPREAD * bin_hz) ** 2 * mean_square_s2, _HIGHEST_FLOOR)


def count_by_eigenvalues(data: Array, snapshots: float, most: int, counter: str, floor: float = 0.0) -> int:
    """Count by "mdl", "aic" or "sorte" in data (F, M, M), a square root of each frequency's covariance.

    MDL and AIC minimise L(M - k) log(arithmetic / geometric mean of the M - k
    smallest eigenvalues) plus k(2M - k) times ½ log L or 1, summed over the frequencies.
    For them, eigenvalues are first raised to `floor` times the largest.
    """
    shares = np.linalg.svd(data, compute_uv=False) ** 2
    shares = np.maximum(shares / shares[:, :1], 1e-10)
    values = np.maximum(shares, floor)
    sensors = values.shape[1]
    counts, sizes = np.arange(sensors), np.arange(sensors, 0, -1)
    means = np.cumsum(values[:, ::-1], axis=1)[:, ::-1] / sizes
    misfit = snapshots * (sizes * np.log(means) - np.cumsum(np.log(values[:, ::-1]), axis=1)[:, ::-1])
    penalty = counts * (2 * sensors - counts) * (1.0 if counter == "aic" else np.log(snapshots) / 2)
    count = int(np.argmin((misfit.mean(axis=0) + penalty)[: most + 1]))
    if counter != "sorte" or not count:  # SORTE cannot answer zero, so MDL decides that
        return count
    return _sorte(shares.mean(axis=0), most)


def _sorte(values: Array, most: int) -> int:
    """Minimise var(gaps k + 1...) / var(gaps k...) over k = 1..M - 3."""
    gaps = -np.diff(values)
    variances = np.array([gaps[k:].var() for k in range(len(gaps) - 1)])
    ratios = np.divide(
        variances[1:], variances[:-1], out=np.full(len(gaps) - 2, np.inf), where=variances[:-1] > 0
    )
    return int(np.argmin(ratios[:most])) + 1
