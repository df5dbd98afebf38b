"""Xenaki and Gerstoft (2015), "Grid-free compressive beamforming", §IV-VII. No method is told the count."""

from typing import Any

import numpy as np

from gridless.core import SensorArray
from gridless.core.aliases import Array
from gridless.process import Estimate, estimate

from .frame import Report
from .trials import gaussian, scaled_noise, shared_legend, square_error, steering

UNIFORM = np.arange(21) / 2
_EXACT_DEG = 0.01
_FLOOR_DB = -50.0
_REAL = np.array([0.8, 0.6, 0.9, 0.5, 1, 0.9, 0.1, 1, 0.4, 0.7])
_IMAGINARY = np.array([-1.6, 0.5, -1.3, -2.6, 0.4, -1.2, -1.2, -0.6, -0.5, 0.6])
_SOLVER_HEADER = [
    "solver",
    "sources reported",
    "true ones within 0.01°",
    "RMSE (°)",
    "optimum",
    "gap",
    "median of H",
]


def _solve(positions: Array, data: Array, noise_norm: float = 0.0, solver: str = "newton") -> Estimate:
    return estimate(
        data, SensorArray(positions, 1.0), 1.0, "grid-free-cs", noise_norm=noise_norm, solver=solver
    )


def _hits(result: Estimate, truth_deg: Array, within_deg: float = _EXACT_DEG) -> int:
    errors_deg = np.abs(np.subtract.outer(truth_deg, result.bearings_deg)).min(axis=1, initial=np.inf)
    return int(np.sum(errors_deg < within_deg))


def _is_exact(result: Estimate, truth_deg: Array, within_deg: float = _EXACT_DEG) -> bool:
    return _hits(result, truth_deg, within_deg) == len(truth_deg) == len(result.bearings_deg)


def _decibels(amplitudes: Array) -> Array:
    return 20 * np.log10(np.maximum(np.abs(amplitudes), 10 ** (_FLOOR_DB / 20)))


def _show(
    panels: Any, positions: Array, truth_deg: Array, amplitudes: Array, noise: Array | None = None
) -> list[list[Any]]:
    """Draw the dual polynomial and the reconstruction by both solvers, and return their rows for a table."""
    noise = np.zeros(len(positions)) if noise is None else noise
    data, rows = steering(positions, truth_deg) @ amplitudes + noise, []
    grid_deg = np.linspace(-90, 90, 1801)
    beam = steering(positions, grid_deg).T.conj() @ data / len(positions)
    panels[1].plot(grid_deg, _decibels(beam), color="0.6", linewidth=1, label="conventional beam")
    panels[1].plot(
        truth_deg, _decibels(amplitudes), "ko", markersize=9, markerfacecolor="none", label="sources"
    )
    for solver, colour, marker, dashes in (("newton", "tab:red", "x", "-"), ("sdp", "tab:blue", "+", "--")):
        result = _solve(positions, data, float(np.linalg.norm(noise)), solver)
        evidence, polynomial = result.evidence, result.evidence["dual_polynomial"]
        panels[0].plot(evidence["grid_deg"], polynomial, dashes, color=colour, linewidth=1)
        shown = evidence["atom_amplitudes"] > 10 ** (_FLOOR_DB / 20)
        heights_db = _decibels(evidence["atom_amplitudes"][shown])
        panels[1].plot(
            evidence["atoms_deg"][shown], heights_db, marker, color=colour, label=f"atoms, solver={solver}"
        )
        rmse_deg = square_error(result.bearings_deg, truth_deg) ** 0.5
        found = [len(result.bearings_deg), f"{_hits(result, truth_deg)} of {len(truth_deg)}", rmse_deg]
        rows.append(
            [solver, *found, f"{evidence['optimum']:.6f}", evidence["optimality_gap"], np.median(polynomial)]
        )
    for bearing_deg in truth_deg:
        panels[0].axvline(bearing_deg, color="k", linewidth=0.5, linestyle=":")
    panels[0].set(xlim=(-90, 90), ylim=(0, 1.05), xlabel="bearing (°)", ylabel="dual polynomial |H|")
    panels[1].set(xlim=(-90, 90), ylim=(_FLOOR_DB, 12), xlabel="bearing (°)", ylabel="amplitude (dB)")
    return rows


def _one_scene(
    report: Report, positions: Array, truth_deg: Array, amplitudes: Array, noise: Array | None = None
) -> None:
    figure, axes = report.panels(1, 2)
    report.table("The scene drawn", _SOLVER_HEADER, _show(axes[0], positions, truth_deg, amplitudes, noise))
    data = steering(positions, truth_deg) @ amplitudes + (0 if noise is None else noise)
    beam_deg = estimate(data, SensorArray(positions, 1.0), 1.0, "bartlett", len(truth_deg)).bearings_deg
    report.table(
        "The conventional beam's highest peaks", ["true (°)", *truth_deg], [["found (°)", *beam_deg]]
    )
    shared_legend(figure)
    report.save(figure)


def figure3(report: Report) -> None:
    """Three sources without noise, one of them 40 dB down."""
    _one_scene(report, UNIFORM, np.array([-7.2385, 15.962, 42.0671]), np.array([1, 0.01, 0.6]))


def _crowd_deg(rng: np.random.Generator, apart: float) -> Array:
    """Draw ten bearings within ±64°, evenly in the sine, with sines at least `apart` from each other."""
    slack = np.sort(rng.uniform(0, 1.8 - 9 * apart, 10))
    return np.degrees(np.arcsin(slack + apart * np.arange(10) - 0.9))


def figure4(report: Report) -> None:
    """As many sources as can be resolved. The paper does not list their bearings, so they are drawn."""
    limit, complex_ones = 2 / len(UNIFORM), _REAL + 1j * _IMAGINARY
    cases = {
        "10 positive, some closer than λ/Md": (limit / 3, _REAL),
        "11 positive": (limit / 3, np.append(_REAL, 0.1)),
        "10 complex, at least λ/Md apart": (limit, complex_ones),
        "10 complex, some closer than λ/Md": (limit / 3, complex_ones),
    }
    figure, axes = report.panels(4, 2, 2.2)
    drawn, shares, trials = [], [], report.trials(30)
    for panels, (name, (apart, amplitudes)) in zip(axes, cases.items()):
        rng, scenes = report.rng(), []
        while len(scenes) < trials:
            truth_deg = _crowd_deg(rng, apart)
            if apart == limit or np.diff(np.sin(np.radians(truth_deg))).min() < limit / 2:
                scenes.append(np.append(truth_deg, 71.81)[: len(amplitudes)])
        drawn += [[name, *row] for row in _show(panels, UNIFORM, scenes[0], amplitudes)]
        panels[0].set_title(name, loc="left", fontsize=10)
        results = [_solve(UNIFORM, steering(UNIFORM, truth) @ amplitudes) for truth in scenes]
        exact = sum(_is_exact(result, truth, 0.1) for result, truth in zip(results, scenes))
        beaten = sum(result.evidence["optimum"] < np.abs(amplitudes).sum() * (1 - 1e-5) for result in results)
        shares.append([name, exact, beaten, sum(not result.converged for result in results)])
    report.table("The scenes drawn", ["sources", *_SOLVER_HEADER], drawn)
    header = ["sources", "all within 0.1°, and no others", "other atoms have a smaller norm", "not converged"]
    report.table(f"{trials} sets of bearings, solver=newton", header, shares)
    shared_legend(figure)
    report.save(figure)


def figure5(report: Report) -> None:
    """Thirteen sensors chosen at random from 21, without noise."""
    truth_deg, amplitudes = np.array([-32.8881, 25.2773, 69.3903]), np.array([0.67, 0.33, 1])
    rng = report.rng()
    lines = [np.sort(rng.choice(UNIFORM, 13, replace=False)) for _ in range(report.trials(250))]
    _one_scene(report, lines[0], truth_deg, amplitudes)
    exact = sum(_is_exact(_solve(line, steering(line, truth_deg) @ amplitudes), truth_deg) for line in lines)
    report.table(
        "Random choices of sensors", ["choices", "all within 0.01°, and no others"], [[len(lines), exact]]
    )


def figure6(report: Report) -> None:
    """Three sources at 20 dB, with the noise's true norm as the bound."""
    truth_deg, amplitudes = np.array([-19.6942, 28.3594, 73.9457]), np.array([0.6, 0.3, 0.3])
    clean, rng = steering(UNIFORM, truth_deg) @ amplitudes, report.rng()
    noises = [scaled_noise(clean, gaussian(rng, len(clean)), 20) for _ in range(report.trials(250))]
    _one_scene(report, UNIFORM, truth_deg, amplitudes, noises[0])
    results = [_solve(UNIFORM, clean + noise, float(np.linalg.norm(noise))) for noise in noises]
    array = SensorArray(UNIFORM, 1.0)
    beams = [estimate(clean + noise, array, 1.0, "bartlett", 3) for noise in noises]
    extras = [np.sort(result.evidence["atom_amplitudes"])[:-3] for result in results]
    rmse_deg = [
        np.mean([square_error(r.bearings_deg, truth_deg) for r in found]) ** 0.5 for found in (results, beams)
    ]
    rows = [
        ["RMSE (°)", rmse_deg[0]],
        ["RMSE of the conventional beam's peaks (°)", rmse_deg[1]],
        [
            "trials with exactly three sources reported",
            sum(len(result.bearings_deg) == 3 for result in results),
        ],
        ["spurious atoms, median", np.median([len(extra) for extra in extras])],
        [
            "the strongest of them, median (dB)",
            np.median([_decibels(extra.max(initial=0)) for extra in extras]),
        ],
    ]
    report.table(f"{len(noises)} trials", ["figure", "value"], rows)


FIGURES = {3: figure3, 4: figure4, 5: figure5, 6: figure6}
