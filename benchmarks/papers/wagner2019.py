"""Wagner, Gerstoft and Park (2019), "Gridless DOA estimation via alternating projections", §4."""

import time

import numpy as np

from gridless.core import SensorArray

from .frame import Report
from .trials import Entrant, gaussian, shared_legend, spread_bearings_deg, square_error, steering

SENSORS, SOURCES, SNAPSHOTS = 20, 3, 30
_TAUS = (0.01, 0.1, 1.0, 10.0)


def figure1(report: Report) -> None:
    """RMSE and time against array SNR, 10 log10(M σx² / σn²). ADMM has the best of four τ at each SNR."""
    snrs_db, positions = (0, 5, 10, 20, 30, 40), np.arange(SENSORS) / 2
    array = SensorArray(positions, 1.0)
    entrants = [Entrant("APG", "apg", "tab:red", "o"), Entrant("RD-APG", "rd-apg", "tab:blue", "s")] + [
        Entrant("ADMM", "anm", "tab:green", "^", {"solver": "admm", "penalty": tau * SENSORS**0.5})
        for tau in _TAUS
    ]
    squares, times_ms = np.empty((2, len(entrants), len(snrs_db), report.trials(30)))
    for entrant in entrants[:3]:  # compile and load before timing
        entrant.run(gaussian(report.rng(), SENSORS, SNAPSHOTS), array, SOURCES)
    for column, trial in np.ndindex(squares.shape[1:]):
        rng = report.rng(trial)
        truth_deg = spread_bearings_deg(rng, SOURCES, 0.1)
        data = steering(positions, truth_deg) @ gaussian(rng, SOURCES, SNAPSHOTS)
        data += np.sqrt(SENSORS) * 10 ** (-snrs_db[column] / 20) * gaussian(rng, SENSORS, SNAPSHOTS)
        for row, entrant in enumerate(entrants):
            started_s = time.process_time()
            found_deg = entrant.run(data, array, SOURCES).bearings_deg
            times_ms[row, column, trial] = 1e3 * (time.process_time() - started_s)
            squares[row, column, trial] = square_error(found_deg, truth_deg)
    best, columns = 2 + squares[2:].mean(axis=2).argmin(axis=0), np.arange(len(snrs_db))
    squares[2], times_ms[2] = squares[best, columns], times_ms[best, columns]
    rmse_deg, mean_ms = np.sqrt(squares.mean(axis=2)), times_ms.mean(axis=2)
    typical_deg = np.sqrt(np.median(squares, axis=2))
    figure, axes = report.panels(1, 2, 3.5)
    rows: list[list[object]] = []
    for row, entrant in enumerate(entrants[:3]):
        entrant.plot(axes[0, 0], snrs_db, rmse_deg[row])
        entrant.plot(axes[0, 1], snrs_db, mean_ms[row])
        rows.append([f"{entrant.label}, °", *map("{:.2g} ({:.2g})".format, rmse_deg[row], typical_deg[row])])
        rows.append([f"{entrant.label}, ms", *mean_ms[row]])
    rows.append(["ADMM's τ", *(_TAUS[row - 2] for row in best)])
    axes[0, 0].set(yscale="log", xlabel="array SNR (dB)", ylabel="RMSE (°)")
    axes[0, 1].set(yscale="log", xlabel="array SNR (dB)", ylabel="mean CPU time (ms)")
    heading = f"RMSE (and the median trial's) and mean CPU time, {squares.shape[2]} trials"
    report.table(heading, ["array SNR (dB)", *snrs_db], rows)
    shared_legend(figure)
    report.save(figure)


FIGURES = {1: figure1}
