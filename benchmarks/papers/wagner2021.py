"""Wagner et al. (2021), "Gridless DOA estimation and root-MUSIC for non-uniform linear arrays", §V."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridless.core import SensorArray
from gridless.core.aliases import Array
from gridless.process import METHODS, cramer_rao_deg

from .frame import Report
from .trials import (
    CAP_DEG,
    Entrant,
    gaussian,
    scaled_noise,
    shared_legend,
    spread_bearings_deg,
    square_error,
    steering,
)

SENSORS = 20
LINES = ("uniform", "non-uniform")
_ON_GRID = {"grid_step": 1 / 90, "refinements": 0}  # 181 directions
_AS_PRINTED = {"rooting": False}


def admm(tau: float) -> Entrant:
    """The paper's τ/2 (tr Q + tr T) is τ√M times the atomic norm."""
    return Entrant("ADMM", "anm", "tab:green", "^", {"solver": "admm", "penalty": tau * SENSORS**0.5})


AP_GRIDLESS = Entrant("AP gridless", "ap-gridless", "tab:red", "o", _AS_PRINTED)
AP_ULA = Entrant("AP ULA", "ap-ula", "tab:blue", "s")
EMAC = Entrant("EMaC", "emac", "tab:olive", "v")
GRIDDED = (
    Entrant("SBL", "sbl", "tab:brown", "x", _ON_GRID),
    Entrant("LASSO", "lasso", "tab:gray", "+", _ON_GRID),
)
ROOTED = (
    Entrant("root-MUSIC", "root-music", "tab:cyan", "D"),
    Entrant("FD root-MUSIC", "fd-root-music", "tab:orange", "*"),
    Entrant("irregular root-MUSIC", "irregular-root-music", "tab:purple", ".", _AS_PRINTED),
)


@dataclass(frozen=True, eq=False)
class Scene:
    positions: Array
    bearings_deg: Array
    signals: Array
    noise: Array

    @property
    def clean(self) -> Array:
        return steering(self.positions, self.bearings_deg) @ self.signals


def _scene(rng: np.random.Generator, line: str, snapshots: int, bearings_deg: Array | None = None) -> Scene:
    """Both lines get the same sources and noise from the same generator."""
    offsets = rng.uniform(-0.5, 0.5, SENSORS) * (line == "non-uniform")
    bearings_deg = spread_bearings_deg(rng, 3, 2 / SENSORS) if bearings_deg is None else bearings_deg
    count = len(bearings_deg)
    signals = 5 ** rng.random((count, 1)) * np.exp(2j * np.pi * rng.random((count, snapshots)))
    return Scene((np.arange(SENSORS) + offsets) / 2, bearings_deg, signals, gaussian(rng, SENSORS, snapshots))


def _suited(entrants: Sequence[Entrant], line: str, snapshots: int) -> list[Entrant]:
    """As in the paper, ADMM needs a uniform line, and EMaC one snapshot too."""
    return [
        entrant
        for entrant in entrants
        if (line == "uniform" or entrant.method not in ("anm", "ap-ula", "emac", "root-music"))
        and (line == "uniform" or "smoothing" not in entrant.options)
        and (entrant is not EMAC if snapshots > 1 else METHODS[entrant.method].snapshots == "one")
    ]


def _against_snr(scenes: list[Scene], entrants: list[Entrant], snrs_db: Sequence[int]) -> Array:
    """Return square errors (entrants + 1, SNRs, trials). The last row is the Cramér-Rao bound, capped too."""
    squares = np.empty((len(entrants) + 1, len(snrs_db), len(scenes)))
    for trial, scene in enumerate(scenes):
        array, clean, truth_deg = SensorArray(scene.positions, 1.0), scene.clean, scene.bearings_deg
        snapshots = clean.shape[1]
        # The library takes its phases at the array's centre.
        centred = steering(array.centre[:1], truth_deg).T * scene.signals
        for column, snr_db in enumerate(snrs_db):
            noise = scaled_noise(clean, scene.noise, snr_db)
            for row, entrant in enumerate(entrants):
                found_deg = entrant.run(clean + noise, array, len(truth_deg)).bearings_deg
                squares[row, column, trial] = square_error(found_deg, truth_deg)
            powers, noise_power = centred @ centred.conj().T / snapshots, float(np.mean(np.abs(noise) ** 2))
            bound_deg = cramer_rao_deg(array, 1.0, truth_deg, powers, noise_power, snapshots)
            squares[-1, column, trial] = np.mean(np.minimum(bound_deg, CAP_DEG) ** 2)
    return squares


def _show_rmse(
    report: Report, panel: Any, title: str, entrants: list[Entrant], snrs_db: Sequence[int], squares: Array
) -> None:
    rmse_deg, typical_deg = np.sqrt(squares.mean(axis=2)), np.sqrt(np.median(squares, axis=2))
    for entrant, values in zip(entrants, rmse_deg):
        entrant.plot(panel, snrs_db, values)
    panel.plot(snrs_db, rmse_deg[-1], "k--", linewidth=1, label="Cramér-Rao bound")
    panel.set(title=title, yscale="log", xlabel="SNR (dB)", ylabel="RMSE (°)")
    labels = [entrant.label for entrant in entrants] + ["bound"]
    rows = [
        [label, *map("{:.2g} ({:.2g})".format, *pair)] for label, *pair in zip(labels, rmse_deg, typical_deg)
    ]
    heading = f"{title}: RMSE in degrees (and the median trial's), {squares.shape[2]} trials"
    report.table(heading, ["SNR (dB)", *snrs_db], rows)


def _title(line: str, snapshots: int) -> str:
    return f"{line} line, {snapshots} snapshot{'s' * (snapshots > 1)}"


def figure3(report: Report) -> None:
    """RMSE at high SNR from one snapshot."""
    snrs_db, (figure, axes) = (30, 40, 50, 60, 70), report.panels(1, 2, 3.8, sharey=True)
    for panel, line in zip(axes[0], LINES):
        entrants = _suited([AP_GRIDLESS, AP_ULA, admm(1e-5), EMAC, *GRIDDED], line, 1)
        scenes = [_scene(report.rng(trial), line, 1) for trial in range(report.trials(40))]
        _show_rmse(report, panel, _title(line, 1), entrants, snrs_db, _against_snr(scenes, entrants, snrs_db))
    shared_legend(figure)
    report.save(figure)


def _four_cases(
    report: Report, snrs_db: Sequence[int], bearings_deg: Array | None, trials: int, show: Callable[..., None]
) -> None:
    figure, axes = report.panels(2, 2, 3.3, sharey=True)
    for panels, snapshots in zip(axes, (1, 10)):
        for panel, line in zip(panels, LINES):
            entrants = _suited([AP_GRIDLESS, AP_ULA, admm(0.01), EMAC, *GRIDDED, *ROOTED], line, snapshots)
            scenes = [
                _scene(report.rng(trial), line, snapshots, bearings_deg)
                for trial in range(report.trials(trials))
            ]
            show(
                report,
                panel,
                _title(line, snapshots),
                entrants,
                snrs_db,
                _against_snr(scenes, entrants, snrs_db),
            )
    shared_legend(figure)
    report.save(figure)


def figure4(report: Report) -> None:
    """RMSE at ordinary SNR."""
    _four_cases(report, (-5, 0, 5, 10, 20, 30), None, 40, _show_rmse)


def figure5(report: Report) -> None:
    """How often sources at ±1.5° are resolved, which the paper defines as an RMSE of at most √3°."""

    def show(
        _: Report, panel: Any, title: str, entrants: list[Entrant], snrs_db: Sequence[int], squares: Array
    ) -> None:
        shares = np.mean(squares[:-1] <= 3, axis=2)
        for entrant, values in zip(entrants, shares):
            entrant.plot(panel, snrs_db, values)
        panel.set(title=title, xlabel="SNR (dB)", ylabel="share resolved", ylim=(-0.03, 1.03))
        rows = [[entrant.label, *values, values.mean()] for entrant, values in zip(entrants, shares)]
        report.table(
            f"{title}: share resolved, {squares.shape[2]} trials", ["SNR (dB)", *snrs_db, "mean"], rows
        )

    _four_cases(report, (-5, 0, 5, 10, 20, 30), np.array([-1.5, 1.5]), 40, show)


def figure8(report: Report) -> None:
    """RMSE without noise for equal sources at ±θ. No error is capped."""
    halves_deg, floor_deg = (0.25, 0.5, 1, 2, 3, 5), 1e-6
    plain = [Entrant("Bartlett", "bartlett", "k", "1"), AP_GRIDLESS, AP_ULA, admm(0.01), *ROOTED]
    smoothed = [
        Entrant(f"{entrant.label} (SS)", entrant.method, colour, marker, {**entrant.options, "smoothing": 2})
        for entrant, colour, marker in zip(
            (AP_GRIDLESS, ROOTED[0], ROOTED[2]), ("tab:pink", "teal", "indigo"), "PX2"
        )
    ]
    figure, axes = report.panels(3, 2, 2.8, sharey=True)
    for panels, (snapshots, kind) in zip(axes, ((1, ""), (10, "coherent"), (10, "incoherent"))):
        for panel, line in zip(panels, LINES):
            entrants = _suited(plain + smoothed * (kind == "coherent"), line, snapshots)
            squares = np.empty((len(entrants), len(halves_deg), report.trials(20)))
            for column, trial in np.ndindex(squares.shape[1:]):
                scene = _scene(report.rng(trial), line, snapshots, np.array([-1, 1]) * halves_deg[column])
                phasors = scene.signals / np.abs(scene.signals)
                phasors = np.outer(phasors[:, 0], phasors[0]) if kind == "coherent" else phasors
                array, data = SensorArray(scene.positions, 1.0), replace(scene, signals=phasors).clean
                for row, entrant in enumerate(entrants):
                    found_deg = entrant.run(data, array, 2).bearings_deg
                    # A lone bearing stands for both sources.
                    squares[row, column, trial] = square_error(
                        np.resize(found_deg, 2 * bool(len(found_deg))), scene.bearings_deg, 180
                    )
            rmse_deg, title = (
                np.sqrt(squares.mean(axis=2)),
                f"{_title(line, snapshots)}{', ' * bool(kind)}{kind}",
            )
            for entrant, values in zip(entrants, rmse_deg):
                entrant.plot(panel, halves_deg, np.maximum(values, floor_deg))
            panel.set(title=title, yscale="log", xlabel="θ (°)", ylabel="RMSE (°), at least 1e-6")
            rows = [[entrant.label, *values] for entrant, values in zip(entrants, rmse_deg)]
            report.table(f"{title}: RMSE in degrees, {squares.shape[2]} trials", ["θ (°)", *halves_deg], rows)
    shared_legend(figure)
    report.save(figure)


FIGURES = {3: figure3, 4: figure4, 5: figure5, 8: figure8}
