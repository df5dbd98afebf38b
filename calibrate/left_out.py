"""Bearing errors on pilots that a fit has not seen."""

import numpy as np

from ..core import wrap_deg
from ..core.aliases import Array
from .aim import aim
from .model import BEARING
from .solver import Fit

_MOST_FOLDS = 10
_LOYALTY = 0.01  # only to choose between a peak and its alias


def left_out_errors_deg(fit: Fit, nominal_m: Array) -> tuple[Array, Array]:
    """Return each pilot's bearing error with the nominal array, and with a fit to the other pilots.

    Errors are from the stated bearing where that is trusted, and else from the one fitted to all the
    pilots. `nominal_m` (M, 3) is where the profile has the sensors, relative to the model's own.
    """
    model, count = fit.model, len(fit.used)
    truth = np.where(fit.trusted, model.stated.pilots[:, BEARING], fit.values.pilots[:, BEARING])
    values = fit.values.copy()
    values.sensors[:], values.sensors[:, :3] = 0.0, nominal_m
    before = np.array([aim(model, values, pilot, _LOYALTY) for pilot in range(count)])
    after = np.full(count, np.nan)
    folds = min(count, _MOST_FOLDS) * (count > 1)
    for fold in range(folds):
        trial, left = fit.copy(), np.argsort(truth)[fold::folds]
        trial.used = ~np.isin(np.arange(count), left)
        values.sensors[:] = trial.solve(learn=False, rounds=4).values.sensors
        after[left] = [aim(model, values, pilot, _LOYALTY) for pilot in left]
    truth_deg = model.bearings_deg(truth)
    return wrap_deg(model.bearings_deg(before) - truth_deg), wrap_deg(model.bearings_deg(after) - truth_deg)
