"""Checks the lower bounds in pyproject.toml: installs exactly those, and tests each dependency.

    python tests/support/lower_bounds.py [PYTEST ARGUMENTS]

Run it with the oldest Python that the project allows, since old releases have no wheels for new ones.
Arguments replace the choice of tests. It needs the system libraries that .ci/run installs.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[2]
TOOLS = ("hypothesis", "psutil", "pyproj", "pyrtlsdrlib", "pytest", "pytest-qt")
EXERCISED_BY = {
    "cli/test_process_command.py": "click matplotlib numba numpy scipy tomli-w",
    "process/methods/test_grid_free_cs.py::test_the_two_solvers_agree": "cvxpy",
    "batch/test_batch_cluster.py::test_a_cluster_from_no_workers_to_no_scheduler": "dask[distributed]",
    "batch/test_batch.py::test_jobs_get_one_blas_thread_and_the_caller_keeps_its_own": "threadpoolctl",
    "acquire/recording/test_capture.py": "h5py",
    "core/test_locking.py::test_two_batches_do_not_share_a_folder[posix]": "portalocker",
    "gui/test_display_drawing.py": "pyqtgraph PySide6-Essentials",
    "acquire/devices/test_usb.py::test_devices_lists_what_is_there_with_its_remedy": "pyusb",
    "acquire/devices/test_audio.py::test_sixteen_channels_pass_alsa_bit_for_bit": "sounddevice",
    "acquire/files/test_sound_files.py::test_every_depth_reads_as_libsndfile_reads_it": "soundfile",
    "core/test_text_tables.py": "charset-normalizer",
    "core/test_times.py": "python-dateutil",
    "acquire/files/test_miniseed.py::test_gaps_repeats_and_late_starts": "pymseed",
    "process/test_pictures.py::test_a_photo_is_turned_as_its_camera_says_and_needs_a_field_of_view": "pillow",
    "cli/test_terminal.py": "rich",
    "process/test_gps_and_sides.py::test_logs_give_the_place_and_the_course": "gpxpy pynmeagps",
    "locate/test_spread_sensors.py::test_map_formats_agree_with_pyproj": "utm",
}


def lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["cluster"]
    return dict(need.partition(";")[0].split(">=") for need in requirements if ">=" in need)


def main(arguments):
    bounds = lower_bounds()
    if untested := set(bounds) - set(" ".join(EXERCISED_BY.values()).split()):
        sys.exit(f"name a test of {', '.join(untested)} in EXERCISED_BY")
    environment = {**os.environ, "PYTHONPATH": "", "GRIDLESS_NO_SKIPS": "1"}
    with tempfile.TemporaryDirectory(prefix="gridless-lower-bounds-") as folder:
        # A copy, because building leaves files behind that a later build would ship.
        source = shutil.copytree(ROOT, Path(folder, "source"), ignore=shutil.ignore_patterns(".*", "build"))
        venv.create(Path(folder, "venv"), with_pip=True)
        python = Path(folder, "venv", "Scripts" if os.name == "nt" else "bin", "python")
        pins = [f"{name}=={version}" for name, version in bounds.items()]
        install = "pip", "install", "-q", "--no-compile", source, *pins, *TOOLS
        test = "pytest", *(arguments or [f"tests/{name}" for name in EXERCISED_BY])
        for command in (install, test):
            if code := subprocess.run([python, "-m", *command], cwd=source, env=environment).returncode:
                sys.exit(code)


if __name__ == "__main__":
    main(sys.argv[1:])
