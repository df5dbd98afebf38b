"""Kill `gridless record` at random moments, and see what each file holds. Not on Windows.

python -m benchmarks.kills [--kills 50] [--keep DIR]
"""

import argparse
import contextlib
import json
import mmap
import os
import signal
import struct
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from click.testing import CliRunner

from gridless.acquire import Hdf5Recording, open_device
from gridless.acquire.simulator import SimulatedSource
from gridless.cli.app import app
from gridless.core import load_profile

AT_ONCE = 5
LONGEST_S = 0.9


def record_until_killed(path, delivered):
    """Run the real command, noting in shared memory what the device has delivered, and when it began."""
    blocks = SimulatedSource.blocks

    def counted(*arguments):
        began_s = time.time()
        for block in blocks(*arguments):
            struct.pack_into("qd", delivered, 0, block.end, began_s)
            yield block

    SimulatedSource.blocks = counted
    try:
        CliRunner().invoke(app, ["record", str(path), "--profile", "simulated", "--duration", "60"])
    finally:
        os._exit(1)


def kill_some(paths, rng):
    """Yield each path, and the samples delivered and the seconds streamed when it was killed."""
    running = {}
    for path in paths:
        delivered = mmap.mmap(-1, 16)
        # Forked from this warm process, which saves a second of imports for each.
        running[path] = os.fork() or record_until_killed(path, delivered), delivered
    waits_s, due_s = dict(zip(paths, rng.uniform(0, LONGEST_S, len(paths)))), {}
    deadline_s = time.time() + 60
    while running:
        time.sleep(0.001)
        for path in list(running):
            if path not in due_s and path.exists():
                due_s[path] = time.time() + waits_s[path]
            if (now_s := time.time()) > due_s.get(path, deadline_s):
                pid, delivered = running.pop(path)
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
                samples, began_s = struct.unpack("qd", delivered)
                yield path, samples, now_s - began_s


def examine(path, delivered, killed_s, expected):
    with h5py.File(path) as file:
        samples = file["time_data"][:]
    with Hdf5Recording(path) as recording:
        info = recording.info
    result = CliRunner().invoke(app, ["process", str(path), "--method", "ml", "--sources", "2"])
    return {
        "exact": bool(np.array_equal(samples, expected[: len(samples)])),
        "processed": result.exit_code == 0 and len(result.stdout.splitlines()) > 1,
        "lost_of_delivered_s": (delivered - info.length) / info.sample_rate,
        "lost_by_clock_s": killed_s - info.duration_s,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--keep", type=Path, help="leave the files and results.json in this folder")
    flags = parser.parse_args()
    with contextlib.ExitStack() as stack:
        folder = flags.keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        warm_up = ["record", str(folder / "warm.h5"), "--profile", "simulated", "--duration", "0.1", "--fast"]
        CliRunner().invoke(app, warm_up, catch_exceptions=False)
        paths, rng = [folder / f"killed-{index}.h5" for index in range(flags.kills)], np.random.default_rng(0)
        kills = [
            one for at in range(0, len(paths), AT_ONCE) for one in kill_some(paths[at : at + AT_ONCE], rng)
        ]
        device = open_device(load_profile("simulated"), realtime=False)
        expected = np.concatenate([block.samples for block in device.blocks(0, max(k[1] for k in kills))])
        rows = [examine(*kill, expected) for kill in kills]
        (folder / "results.json").write_text(json.dumps(rows))
    print(
        "| Kills | Exact in plain h5py | Give bearings in `gridless process` | Most lost |\n|---|---|---|---|"
    )
    exact, processed = (sum(row[key] for row in rows) for key in ("exact", "processed"))
    print(f"| {len(rows)} | {exact} | {processed} | {max(row['lost_by_clock_s'] for row in rows):.2f} s |")


if __name__ == "__main__":
    main()
