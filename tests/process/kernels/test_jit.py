"""Kernels give the same answers as plain Python and on public numba, and never come from a stale cache."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scenes import delayed, travel_times

from gridless.core import Profile, SensorArray
from gridless.process import METHODS
from gridless.process.kernels import ahead

TASKS = ("band", "narrowband", "events", "irregular-root-music", "ap-gridless", "grid-free-cs")
EVERY_METHOD = """
import json, sys
import numpy as np
from gridless.core import SensorArray
from gridless.process import estimate

rng, x = np.random.default_rng(0), 0.17 * np.arange(6)
waves = np.exp(2j * np.pi * 1000 / 343 * np.outer(x, np.sin(np.radians([-20, 31]))))
signals, noise = (rng.normal(size=(rows, 24)).view(complex) for rows in (2, 6))
data = waves @ signals + 0.05 * noise
found = {m: estimate(data, SensorArray(x), 1000.0, m, 2).bearings_deg.tolist() for m in sys.argv[1:]}
print(json.dumps(found))
"""
WITHOUT_INTERNALS = """
import sys; sys.modules["gridless.process.kernels.numba_internals"] = None
sys.modules["gridless.process.kernels.numba_lanes"] = None
from gridless.process.kernels.jit import INTERNALS; assert INTERNALS is None
from gridless.process.kernels.lanes import SINGLES; assert SINGLES == 1
"""


def python(*arguments, cwd=None, **environment):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, capture_output=True, text=True, cwd=cwd, env=os.environ | environment, timeout=1200
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_method_gives_the_same_answer_uncompiled():
    compiled = json.loads(python("-c", EVERY_METHOD, *METHODS))
    plain = json.loads(python("-c", EVERY_METHOD, *METHODS, NUMBA_DISABLE_JIT="1"))
    for name in METHODS:
        assert len(plain[name]) == 2
        np.testing.assert_allclose(plain[name], compiled[name], atol=1e-3, err_msg=name)


def test_kernels_fall_back_to_public_numba(tmp_path):
    public = python("-c", WITHOUT_INTERNALS + EVERY_METHOD, "ml", NUMBA_CACHE_DIR=str(tmp_path))
    usual = python("-c", EVERY_METHOD, "ml")
    assert json.loads(public)["ml"] == pytest.approx(json.loads(usual)["ml"], abs=1e-6)


def test_a_real_recording_gives_the_same_rows_on_public_numba(field, tmp_path):
    folder = field / "respeaker-square4"
    command = "process", folder / "two-150cm-a.wav", "--profile", folder / "profile.toml", "--jsonl"
    run = "from gridless.cli import main; main()"
    public = python("-c", WITHOUT_INTERNALS + run, *command, NUMBA_CACHE_DIR=str(tmp_path))
    rows = [
        [json.loads(line) for line in text.splitlines()] for text in (public, python("-c", run, *command))
    ]
    assert len(rows[0]) > 10
    for one, other in zip(*rows, strict=True):
        for name in ("time_s", "track", "bearing_deg", "std_deg", "confidence"):
            assert one[name] == pytest.approx(other[name], rel=1e-2)


def test_the_command_runs_uncompiled(tmp_path):
    rng, positions = np.random.default_rng(0), np.c_[0.05 * np.arange(4), np.zeros((4, 2))]
    heard = delayed(rng.normal(size=4000), travel_times(positions, [30])[:, 0], 8000)
    soundfile.write(tmp_path / "x.wav", 0.1 * (heard + 0.1 * rng.normal(size=heard.shape)), 8000)
    (tmp_path / "p.toml").write_text(Profile("line", SensorArray(positions)).to_toml())
    command = "-m", "gridless.cli", "process", "x.wav", "--profile", "p.toml", "--jsonl"
    plain, compiled = (json.loads(python(*command, cwd=tmp_path, NUMBA_DISABLE_JIT=off)) for off in "10")
    assert plain["bearing_deg"] == pytest.approx(30, abs=0.5)
    assert plain["bearing_deg"] == pytest.approx(compiled["bearing_deg"], abs=0.01)


def test_an_edit_in_another_file_reaches_a_cached_kernel(tmp_path):
    head = "from gridless.process.kernels.jit import helper, kernel\n"
    (tmp_path / "outer.py").write_text(head + "from inner import f\n@kernel\ndef g(x): return f(x)\n")
    code = "from outer import g; print(g(1.0), sum(g.stats.cache_hits.values()))"
    for constant, formula, expected in [
        (2, "x * C", "2.0 0"),
        (2, "x * C", "2.0 1"),
        (3, "x * C", "3.0 0"),
        (3, "x + C", "4.0 0"),
    ]:
        (tmp_path / "inner.py").write_text(head + f"C = {constant}\n@helper\ndef f(x): return {formula}\n")
        assert python("-B", "-c", code, cwd=tmp_path).strip() == expected


def test_a_full_disk_under_the_cache_ends_no_run(monkeypatch):
    from numba.core import caching

    from gridless.process.kernels.jit import kernel

    tried = []

    def full(*given):
        tried.append(given)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    assert kernel(lambda x: 2 * x)(21) == 42 and tried


@pytest.mark.parametrize("task", TASKS)
def test_the_list_of_usual_kernels_is_up_to_date(task):
    code = (
        f"import json; from training.usual_kernels import needed_by; print(json.dumps(needed_by({task!r})))"
    )
    needed = json.loads(python("-c", code, cwd=Path(__file__).parents[3]))
    missing = [entry for entry in needed if entry not in ahead.usual({task})]
    assert needed and not missing, "run python -m training.usual_kernels"


def test_every_listed_kernel_and_type_can_be_read():
    for listed in ahead.usual(set(TASKS)):
        kernel, signature = ahead._read(*listed)
        assert ahead.entry(kernel.py_func, signature) == listed


HELPED = """
import pathlib, sys, time
from gridless.process.kernels import ahead
ahead.available_cores, ahead.HELPERS.tasks = lambda: 2, {sys.argv[1]}

def compiled(listed, after_helper=False):
    kernel, signature = ahead._read(*listed)
    while after_helper and not pathlib.Path(kernel.lock_path).with_suffix(".1.nbc").exists():
        time.sleep(0.05)
    kernel.compile(signature)
    return len(kernel.stats.cache_misses)

usual = ahead.usual(ahead.HELPERS.tasks)
print(compiled(usual[-1]), compiled(usual[0], after_helper=True))
"""


@pytest.mark.parametrize("task", ["band", "grid-free-cs"])
def test_a_helper_compiles_the_first_kernel_meanwhile(tmp_path, task):
    assert python("-c", HELPED, task, NUMBA_CACHE_DIR=str(tmp_path)).split() == ["1", "0"]


def test_two_processes_compile_a_kernel_once(tmp_path):
    (tmp_path / "both.py").write_text(
        "from gridless.process.kernels.jit import kernel\n@kernel\ndef g(x): return 2 * x\n"
    )
    code = "from both import g; print(flush=True); input(); print(g(1.0), len(g.stats.cache_misses))"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    processes = [subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path, **pipes) for _ in range(2)]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write("\n")
    assert sorted(process.communicate()[0] for process in processes) == ["2.0 0\n", "2.0 1\n"]
