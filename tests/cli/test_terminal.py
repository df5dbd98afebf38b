"""What is drawn only on a terminal: level meters and progress bars."""

import contextlib
import os
import subprocess
import sys

import pytest
from audio_rig import COMMAND

pty = pytest.importorskip("pty")


PROGRESS = """
import time
from gridless.cli.progress import progress_bar

with progress_bar("take [1]", 4) as update:
    time.sleep(1.1)
    update(3)
"""


def on_a_terminal(*command):
    ours, theirs = pty.openpty()
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        with open(ours, "rb", 0) as screen, contextlib.suppress(OSError):  # Linux ends with an error.
            while more := screen.read(4096):
                shown += more
    assert process.returncode == 0, shown
    return shown.decode()


def test_record_shows_meters(tmp_path):
    shown = on_a_terminal(*COMMAND, "record", tmp_path / "a.h5", "--profile", "simulated", "--duration", "1")
    assert "recorded, no gaps" in shown and "##.." in shown


def test_long_work_shows_a_progress_bar():
    shown = on_a_terminal(sys.executable, "-c", PROGRESS)
    assert "take [1]" in shown and "75%" in shown
