"""Monte-Carlo trials on a line. Speed and frequency are 1, so positions are in wavelengths."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from gridless.core import SensorArray
from gridless.core.aliases import Array
from gridless.process import Estimate, estimate

CAP_DEG = 10.0


@dataclass(frozen=True, eq=False)
class Entrant:
    """A method with its options, under the name that the paper gives it, and how its curve is drawn."""

    label: str
    method: str
    colour: str
    marker: str
    options: Mapping[str, Any] = field(default_factory=dict)

    def run(self, data: Array, array: SensorArray, sources: int) -> Estimate:
        return estimate(data, array, 1.0, self.method, sources, **self.options)

    def plot(self, panel: Any, settings: Sequence[float], values: Array) -> None:
        style = {"color": self.colour, "marker": self.marker, "markersize": 5, "markerfacecolor": "none"}
        panel.plot(settings, values, label=self.label, linewidth=1.1, **style)


def steering(positions: Array, bearings_deg: Array | Sequence[float]) -> Array:
    """The papers' steering vectors (M, K), with their phase taken at position 0."""
    return np.exp(2j * np.pi * np.outer(positions, np.sin(np.radians(bearings_deg))))


def gaussian(rng: np.random.Generator, *shape: int) -> Array:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def scaled_noise(clean: Array, noise: Array, snr_db: float) -> Array:
    """Scale `noise` so that 10 log10(‖clean‖² / ‖noise‖²) is `snr_db`."""
    return noise * (np.linalg.norm(clean) / np.linalg.norm(noise) * 10 ** (-snr_db / 20))


def spread_bearings_deg(rng: np.random.Generator, count: int, apart: float) -> Array:
    """Draw bearings evenly within ±90°, with sines at least `apart` from each other, -1 and 1 being one."""
    while True:
        bearings_deg = np.sort(rng.uniform(-90, 90, count))
        sines = np.sin(np.radians(bearings_deg))
        if np.diff(sines, append=sines[0] + 2).min() >= apart:
            return bearings_deg


def square_error(found_deg: Array, truth_deg: Array, cap_deg: float = CAP_DEG) -> float:
    """Return the mean square error of the best pairing. A missing source has the error `cap_deg`."""
    squares = np.minimum(np.abs(np.subtract.outer(found_deg, truth_deg)), cap_deg) ** 2
    paired = squares[linear_sum_assignment(squares)]
    return float(paired.sum() + cap_deg**2 * (len(truth_deg) - len(paired))) / len(truth_deg)


def shared_legend(figure: Any) -> None:
    """Put one legend under all panels."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries |= dict(zip(labels, handles))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, fontsize=9, frameon=False)
