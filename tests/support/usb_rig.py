"""Scenes for `usb_emulator.py`, and running a command in one."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

SYSTEM_PYTHON = "/usr/bin/python3"
PERIOD = 2**17
# PortAudio's probing overflows umockdev's table of open files, so only the parent sees the emulated bus.
WITH_AUDIO = [
    sys.executable,
    "-c",
    "import os, gridless.cli; del os.environ['LD_PRELOAD']; gridless.cli.main()",
]


def librtlsdr():
    pyrtlsdrlib = pytest.importorskip("pyrtlsdrlib")
    return str(Path(pyrtlsdrlib.__file__).parent / "lib" / "librtlsdr.so.0")


def emulate(folder, devices, *command):
    """Run a command with `devices` as the only ones on the USB bus. Return its result and their log."""
    probe = [SYSTEM_PYTHON, "-c", "import gi; gi.require_version('UMockdev', '1.0')"]
    if not shutil.which("umockdev-wrapper") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs umockdev, gir1.2-umockdev-1.0 and python3-gi")
    scene = folder / "usb.json"
    scene.write_text(json.dumps(devices))
    result = subprocess.run(
        ["umockdev-wrapper", SYSTEM_PYTHON, Path(__file__).with_name("usb_emulator.py"), scene, *command],
        env={**os.environ, "GRIDLESS_LIBRTLSDR": librtlsdr()},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert Path(f"{scene}.log").exists(), result.stderr
    return result, json.loads(Path(f"{scene}.log").read_text())


def receivers(folder, rng, sample_rate, antenna_phases, tunings=1):
    """Return five receivers, out of order, each with a random delay, gain and (for each tuning) phase.

    The noise source reaches all alike. The antennas hear another noise, with `antenna_phases`.
    """
    frequencies = np.fft.fftfreq(PERIOD)
    spectra = rng.standard_normal((2, PERIOD, 2)).view(complex)[..., 0] * (np.abs(frequencies) < 0.45)
    found = []
    for channel, antenna_phase in enumerate(antenna_phases):
        spec = {"id": "0bda:2838", "serial": str(1000 + channel), "sample_rate": sample_rate}
        delay = np.exp(-2j * np.pi * frequencies * rng.uniform(0, 9000)) * rng.uniform(0.8, 1.2)
        for tuning in range(tunings):
            response = delay * np.exp(2j * np.pi * rng.uniform())
            for name, spectrum in ("noise", spectra[0]), ("antenna", spectra[1] * np.exp(1j * antenna_phase)):
                parts = np.fft.ifft(spectrum * response, norm="ortho").view(float)
                parts = 127.4 + 25 * parts + 2 * rng.standard_normal(2 * PERIOD)
                path = folder / f"{name}-{channel}-{tuning}.u8"
                np.clip(np.rint(parts), 0, 255).astype(np.uint8).tofile(path)
                spec.setdefault(name, []).append(str(path))
        found.append(spec)
    return [found[channel] for channel in (3, 0, 4, 2, 1)]


def misalignment(samples, phases):
    """Return each channel's delay in samples and phase error in degrees from channel 0, by a plain search."""
    spectra = np.fft.fft(samples * np.hanning(len(samples))[:, None], axis=0)
    cross = spectra * spectra[:, :1].conj() * np.exp(-1j * (np.asarray(phases) - phases[0]))
    assert not np.abs(np.fft.ifft(cross, axis=0)).argmax(axis=0).any(), "whole samples apart"
    bands = 256
    cross = np.fft.fftshift(cross, 0).reshape(bands, -1, samples.shape[1]).sum(axis=1)
    frequencies = np.fft.fftshift(np.fft.fftfreq(len(samples))).reshape(bands, -1).mean(axis=1)
    delays = np.arange(-0.5, 0.5, 0.0005)
    fits = np.exp(2j * np.pi * np.outer(delays, frequencies)) @ cross
    best = np.abs(fits).argmax(axis=0)
    return delays[best], np.angle(fits[best, np.arange(len(best))], deg=True)
