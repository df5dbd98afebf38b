"""Record the two heaviest streams in real time, behind a consumer that is too slow.

python -m benchmarks.recording [--duration 60] [--folder DIR]

The device is a stand-in that keeps its own pace and, like real hardware, loses what is not taken
from its buffer in time. Every sample in the file is checked. The peer is h5py appending the same
blocks with no protection against a crash. 60 s of the radio stream need 5.8 GB of disk.
"""

import argparse
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import psutil

from gridless.acquire import Capture, Hdf5Recording
from gridless.acquire.devices.base import clipped
from gridless.core import Block, Gap, Source, StreamInfo

STREAMS = {
    "64 channels, 96 kHz, int32": StreamInfo(96e3, 64, np.dtype("int32")),
    "5 channels, 2.4 MS/s, complex64": StreamInfo(2.4e6, 5, np.dtype("complex64"), 433.92e6),
}
BLOCK_S = 0.025
BUFFER_S = 0.5
PATTERNS = 7


class PacedDevice(Source):
    def __init__(self, info):
        self.info, self.size = info, round(BLOCK_S * info.sample_rate)
        shape = (PATTERNS, self.size, info.channels * info.dtype.itemsize // 4)
        self.patterns = np.random.default_rng(0).integers(0, 2**30, shape, dtype=np.int32).view(info.dtype)

    def blocks(self, start=0, end=None):
        return clipped(self._stream(), start, end)

    def _stream(self):
        began_s, index = time.monotonic(), 0
        while True:
            late_s = time.monotonic() - began_s - (index + 1) * BLOCK_S
            time.sleep(max(-late_s, 0))
            lost = int(late_s / BLOCK_S) if late_s > BUFFER_S else 0
            gap = Gap(index * self.size, lost * self.size, "overflow") if lost else None
            index += lost
            yield Block(self.patterns[index % PATTERNS].copy(), index * self.size, gap)
            index += 1

    def matches(self, block):
        rows = np.arange(block.start, block.end) % (PATTERNS * self.size)
        return np.array_equal(block.samples, self.patterns.reshape(-1, self.info.channels)[rows])


def record(device, path, duration_s):
    """Return the recording's status, the CPU time of all but the consumer, and the memory in MB."""
    memory_mb, began_s = [], time.process_time() - time.thread_time()
    with Capture(device, duration_s=duration_s) as capture:
        capture.start_recording(path)
        for _ in capture.blocks():
            memory_mb.append(psutil.Process().memory_info().rss / 1e6)
            if capture.recording.duration_s >= duration_s:
                break
            busy_until_s = time.monotonic() + 8 * BLOCK_S
            while time.monotonic() < busy_until_s:  # Pure Python, so it competes for the interpreter lock.
                pass
        status = capture.stop_recording()
    return status, time.process_time() - time.thread_time() - began_s, memory_mb


def plain_h5py_cpu_s(device, path, duration_s):
    info, began_s = device.info, time.process_time()
    with h5py.File(path, "w") as file:
        table = file.create_dataset(
            "time_data", (0, info.channels), info.dtype, maxshape=(None, info.channels),
            chunks=(device.size, info.channels),
        )  # fmt: skip
        for index in range(round(duration_s / BLOCK_S)):
            table.resize(len(table) + device.size, axis=0)
            table[-device.size :] = device.patterns[index % PATTERNS].copy()
    return time.process_time() - began_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--duration", type=float, default=60.0, help="seconds for each stream")
    parser.add_argument("--folder", type=Path, help="where to write; by default the temporary folder")
    flags = parser.parse_args()
    print("| Stream | Seconds | Gaps | Exact | Memory by quarter (MB) | Share of a core | CPU over h5py's |")
    print("|---|---|---|---|---|---|---|")
    for name, info in STREAMS.items():
        with tempfile.TemporaryDirectory(dir=flags.folder) as folder:
            device, path = PacedDevice(info), Path(folder) / "recording.h5"
            status, cpu_s, memory_mb = record(device, path, flags.duration)
            with Hdf5Recording(path) as recording:
                exact = all(map(device.matches, recording.blocks()))
                duration_s = recording.info.duration_s
            path.unlink()
            peer_s = plain_h5py_cpu_s(device, path, flags.duration)
        quarters = ", ".join(f"{part.max(initial=0):.0f}" for part in np.array_split(memory_mb, 4))
        print(
            f"| {name} | {duration_s:g} | {status.gaps} | {'yes' if exact else 'NO'} | {quarters} | "
            f"{100 * cpu_s / duration_s:.0f} % | {cpu_s / peer_s:.1f} |"
        )


if __name__ == "__main__":
    main()
