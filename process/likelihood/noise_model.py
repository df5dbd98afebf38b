"""The noise behind the waves: each sensor's own, plus a diffuse field.

At each frequency its covariance is σ²(diag(d) + β·Γ). Γ is sin(kr)/(kr) for noise from all directions
or J₀(kr) for noise from the horizon. β and Γ maximise the likelihood of
what the waves leave. d is shared by all frequencies.
"""

from dataclasses import dataclass

import numpy as np

from ...core.aliases import Array
from .dml import WHITE, DmlFitter
from .noise_kernels import fit_diffuse_noise, whiten

_UNEQUAL, _QUIETEST = 1.25, 0.3  # of the typical sensor's noise
_LEAST_WEIGHT = 0.05
_MOST_WORK = 8e7  # bins × sensors³. Beyond it the noise is taken as white, which costs a large array little.


@dataclass(frozen=True, eq=False)
class WhitenedData:
    """A `fitter` on whitened data, in which frequency f has the noise power `noise[f]` per value.

    `costs` (F,) is what the waves left when the noise was fitted. `unknown` (F,) marks noise that
    is more coherent than the most diffuse field that is tried.
    """

    fitter: DmlFitter
    noise: Array
    costs: Array
    unknown: Array


class NoiseModel:
    """The noise covariance Q of each bin of `plain`, which is worth `snapshots` independent ones.

    `tones` (F,) marks the frequencies that hold one.
    """

    def __init__(
        self, plain: DmlFitter, snapshots: float, tones: Array | None = None, is_white: bool = False
    ) -> None:
        self.plain, self.snapshots = plain, snapshots
        self.tones = np.zeros(len(plain.data), bool) if tones is None else tones
        self._is_fitted = not is_white and len(plain.data) * len(plain.manifold) ** 3 <= _MOST_WORK
        if self._is_fitted:
            kinds = (plain.manifold.diffuse_coherence(plain.frequencies_hz, level) for level in (False, True))
            self._fields = np.stack(list(kinds))
            self._fields[:, self.tones] = np.eye(
                len(plain.manifold)
            )  # or a tone could pass for a diffuse field
        self._unequal = False
        self._sensor_noise = np.ones(len(plain.manifold))

    def prewhiten(self, directions: Array) -> WhitenedData:
        """Fit the noise that waves from `directions` leave, and return the fitter that suits it.

        Each frequency weighs SNR / (1 + SNR) over its noise power, as in the stochastic likelihood.
        """
        plain, bins = self.plain, len(self.plain.data)
        if self._is_fitted:
            whitener, whitened, left, unknown = self._fitted(directions)
        else:
            whitener, whitened, left, unknown = (
                WHITE,
                plain.data,
                plain.at(directions).costs,
                np.zeros(bins, bool),
            )
        data, weights, costs = _weigh(whitened, left, len(directions), float(self.snapshots))
        return WhitenedData(
            DmlFitter(data, plain.frequencies_hz, plain.manifold, whitener), weights, costs, unknown
        )

    def _fitted(self, directions: Array) -> tuple[Array, Array, Array, Array]:
        """Return the whitener, the whitened data, what the waves leave, and `WhitenedData.unknown`."""
        plain, bins = self.plain, len(self.plain.data)
        waves = plain.manifold.waves(plain.frequencies_hz, directions)
        for _ in range(2):
            diagonal = self._sensor_noise
            states, left, gain, unknown, by_sensor = fit_diffuse_noise(
                plain.data, waves, self._fields, diagonal
            )
            if not self._update_sensor_noise(by_sensor):
                break
        # By chance, white noise gains less than 1 at each frequency.
        if self.snapshots * gain >= bins + 3 * bins**0.5 + 2:
            return *whiten(plain.data, self._fields, states, diagonal), left[1], unknown
        if self._unequal:
            return *whiten(plain.data, self._fields, 0 * states, self._sensor_noise), left[0], unknown
        return WHITE, plain.data, left[0], unknown

    def _update_sensor_noise(self, by_sensor: Array) -> bool:
        """Give each sensor its own noise power if they clearly differ. Say if that changed much."""
        ratios = by_sensor * self._sensor_noise
        ranked = sorted(ratios.tolist())
        typical, values = max(ranked[len(ranked) // 2], 1e-300), len(self.plain.data) * self.snapshots
        chance = max(1 + 8 / values**0.5 + 8 / values, _UNEQUAL)
        if ranked[-1] < chance * typical and not self._unequal:
            return False
        ratios /= typical
        # A sensor that seems very quiet may lie in a null between waves that are still to be found.
        fresh = np.clip(ratios, _QUIETEST, 1e6) if values >= 50 else np.where(ratios > chance, ratios, 1.0)
        fresh = fresh if ratios.max() > chance else np.ones(len(ratios))
        changed = np.abs(np.log(fresh / self._sensor_noise)).max() > 0.2
        self._sensor_noise = fresh if changed else self._sensor_noise
        self._unequal = bool(self._sensor_noise.max() > 1)
        return bool(changed)


def _weigh(whitened: Array, left: Array, count: int, snapshots: float) -> tuple[Array, Array, Array]:
    """Return the weighted data, the weights, and the weighted cost, where `count` waves leave `left` (F,)."""
    parts, freedom = whitened.reshape(len(left), -1).view(float), max(whitened.shape[1] - count, 0.5)
    totals, values = np.vecdot(parts, parts), freedom * snapshots
    inverses = 1 / np.maximum(left / totals, 1e-12)
    weights = np.maximum(1 - 1 / np.maximum(freedom * inverses - (freedom + count - 1), 1), _LEAST_WEIGHT)
    if len(left) > 1:  # a noise power from few values is sometimes far too small
        typical = np.sort(inverses)[(len(left) - 1) // 2]
        weights /= 1 + np.maximum(inverses / typical - 1, 0) / (1 + values**2 / 32)
    gains = weights * inverses * (values / totals)
    return (parts * np.sqrt(gains)[:, None]).view(complex).reshape(whitened.shape), weights, left * gains
