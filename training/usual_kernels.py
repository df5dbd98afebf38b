"""Write the list of the kernels that the usual tasks need: python -m training.usual_kernels."""

import json
import multiprocessing
import os
import sys
import tempfile
import warnings
from importlib import import_module
from typing import Any

import numpy as np

from gridless.process import find_bearings
from gridless.process.kernels import ahead
from gridless.process.kernels.jit import compiled_into

RATE = 16_000
TASKS: dict[str, dict[str, Any]] = {
    "band": {},
    "narrowband": {"frequency": 2000},
    "events": {"events": True},
    **{
        name: {"method": name, "sources": 1}
        for name in ("irregular-root-music", "ap-gridless", "grid-free-cs")
    },
}


def needed_by(task: str) -> list[list[Any]]:
    """Return the entries for one noise, two, and a burst, on a small square. Call it first in a new process.

    A kernel that only other kernels call shows only if the cache is empty.
    """
    rng, positions = np.random.default_rng(0), 0.04 * np.indices((2, 2)).reshape(2, -1).T
    leads_s = positions @ np.array([[0.6, 0.8], [0.0, -1.0]]).T / 343
    waves = np.exp(2j * np.pi * np.fft.rfftfreq(RATE, 1 / RATE)[:, None, None] * leads_s)
    heard = np.fft.irfft(waves * np.fft.rfft(rng.standard_normal((RATE, 1, 2)), axis=0), axis=0)
    burst = heard[..., 0] * (np.abs(np.arange(RATE) - RATE // 2) < 100)[:, None]
    samples = np.concatenate([heard[..., 0], heard.sum(axis=2), 5 * burst])
    samples += 0.1 * rng.standard_normal(samples.shape)
    ahead.available_cores = lambda: 1  # or a helper would fill the cache
    with warnings.catch_warnings(action="ignore"):
        find_bearings((1000 * samples).astype(np.int16), RATE, positions, **TASKS[task])
    modules = [module for name, module in sys.modules.items() if name.startswith("gridless.")]
    kernels = {id(x): x for module in modules for x in vars(module).values() if "lock_path" in dir(x)}
    return [ahead.entry(x.py_func, signature) for x in kernels.values() for signature in x.signatures]


def _needed_from_scratch(task: str) -> list[list[Any]]:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = folder
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(needed_by, (task,))


def main() -> None:
    needed = {task: _needed_from_scratch(task) for task in TASKS}
    entries = {json.dumps(entry): entry for entries in needed.values() for entry in entries}
    kernels = {key: getattr(import_module(entry[0]), entry[1]) for key, entry in entries.items()}
    contents = [compiled_into(kernel) for kernel in kernels.values()]
    waiting = {
        key: sum(size for functions, size in contents if kernel.py_func in functions)
        for key, kernel in kernels.items()
    }
    lines = [
        json.dumps([[task for task in TASKS if entries[key] in needed[task]], *entries[key]])
        for key in sorted(entries, key=lambda key: (-waiting[key], key))
    ]
    ahead.LIST.write_text("[\n" + ",\n".join(lines) + "\n]\n", "utf-8")


if __name__ == "__main__":
    main()
