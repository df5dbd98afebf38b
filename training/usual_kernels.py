"""Write the list of the kernels that the default method needs: python -m training.usual_kernels."""

import json
import subprocess
import sys
import warnings

import numpy as np

from gridless.process import find_bearings
from gridless.process.kernels import ahead
from gridless.process.kernels.jit import LOADED, code_size

RATE = 16_000


def usual_kernels() -> list[list[str]]:
    """Return those that one noise, and then two, need on a small square. Call it first in a new process."""
    rng, positions = np.random.default_rng(0), 0.04 * np.indices((2, 2)).reshape(2, -1).T
    leads_s = positions @ np.array([[0.6, 0.8], [0.0, -1.0]]).T / 343
    waves = np.exp(2j * np.pi * np.fft.rfftfreq(RATE, 1 / RATE)[:, None, None] * leads_s)
    heard = np.fft.irfft(waves * np.fft.rfft(rng.standard_normal((RATE, 1, 2)), axis=0), axis=0)
    samples = np.concatenate([heard[..., 0], heard.sum(axis=2)]) + 0.1 * rng.standard_normal((2 * RATE, 4))
    with warnings.catch_warnings(action="ignore"):
        find_bearings((1000 * samples).astype(np.int16), RATE, positions)
    return [ahead.entry(*loaded) for loaded in sorted(LOADED, key=lambda loaded: -code_size(loaded[0]))]


if __name__ == "__main__":
    # With an empty cache, a kernel that another one calls first would not show.
    subprocess.run(
        [sys.executable, "-c", f"import {__spec__.name} as this; this.usual_kernels()"], check=True
    )
    ahead.LIST.write_text("[\n" + ",\n".join(map(json.dumps, usual_kernels())) + "\n]\n", "utf-8")
