"""`gridless batch` on this computer."""

import json
import multiprocessing
import os
import shutil
import signal
import threading
from dataclasses import replace
from pathlib import Path

import pytest
import soundfile
from batch_folders import FLAGS, PROFILE, SETTINGS, bearing_in, table, visible_files, write_take
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from gridless.batch import job, ledger, local, process_batch
from gridless.batch.naming import result_names
from gridless.batch.summary import spreadsheet_text
from gridless.core import InputError, SensorArray

TAKES = {"day1/take.wav": -40, "day2/take.wav": 10, "day2/deep/other.flac": 35}
RESULTS = {"day1-take.csv": -40, "day2-take.csv": 10, "other.csv": 35}
OUT = Path("out")


@pytest.fixture(autouse=True)
def archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, bearing_deg in TAKES.items():
        write_take(Path("archive", name), bearing_deg)
    Path("archive/notes.txt").write_text("not a recording")
    Path("archive/day1/._take.wav").write_text("left by macOS")
    Path("line.toml").write_text(PROFILE.to_toml())


@pytest.fixture
def batch(gridless):
    return lambda *more: gridless("batch", *more, "-o", OUT, "--profile", "line.toml", *FLAGS)


def run(inputs="archive", folder=OUT, profile=PROFILE, settings=SETTINGS, **options):
    return [outcome.status for outcome in process_batch(inputs, folder, profile, settings, **options)]


def bearings(folder=OUT):
    return {path.name: bearing_in(path) for path in folder.glob("*.csv") if path.name != "summary.csv"}


@pytest.mark.parametrize(
    "inputs",
    [["archive"], ["archive/**/*.wav", "archive/*/deep"], ["archive/day1/take.wav", "arch*/day*", "archive"]],
)
def test_each_recording_gets_one_result_named_after_it(batch, inputs):
    result = batch(*inputs)
    assert result.exit_code == 0 and result.stdout == "" and "3 processed" in result.stderr
    assert bearings() == RESULTS
    summary = table(OUT / "summary.csv")
    assert [row["recording"] for row in summary] == [f"archive/{name}" for name in TAKES]
    for row in summary:
        assert float(row["main_bearing_deg"]) == pytest.approx(RESULTS[row["result"]], abs=1)
        assert (row["status"], row["duration_s"], row["rows"], row["tracks"]) == ("done", "1.0", "2", "1")


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "h5"])
def test_results_are_those_of_process_in_every_mode(gridless, suffix):
    run(result_format=suffix)
    run(folder="parallel", result_format=suffix, jobs=2)
    assert visible_files(OUT) == visible_files(Path("parallel"))
    gridless(
        "process", "archive/day2/deep/other.flac", "--profile", "line.toml", *FLAGS, "-o", f"one.{suffix}"
    )
    assert Path(f"one.{suffix}").read_bytes() == (OUT / f"other.{suffix}").read_bytes()


def test_processes_are_spawned_where_threads_make_forking_unsafe(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    assert run(settings=None) == run(folder="spawned", settings=None, jobs=2) == ["done"] * 3
    assert visible_files(OUT) == visible_files(Path("spawned")) and bearings() == RESULTS


@pytest.mark.parametrize("jobs", [1, 2])
def test_a_bad_file_is_named_and_the_rest_are_processed(batch, jobs):
    Path("archive/cut.wav").write_bytes(Path("archive/day1/take.wav").read_bytes()[:9000])
    result = batch("archive", "gone.wav", "*.flac", "--jobs", jobs)
    assert result.exit_code == 1 and bearings() == RESULTS
    errors = [line for line in result.stderr.splitlines() if line.startswith("Error: ")]
    causes = ("archive/cut.wav is truncated", "gone.wav does not exist", "*.flac matches no recording")
    assert len(errors) == 3 and all(line.startswith(f"Error: {cause}") for line, cause in zip(errors, causes))
    assert [row["status"] for row in table(OUT / "summary.csv")].count("failed") == 3
    write_take(Path("archive/cut.wav"), 60)
    assert "1 processed, 3 skipped" in batch("archive").stderr


def test_a_second_run_redoes_only_what_changed():
    run()
    before, stamp = visible_files(OUT), (OUT / "other.csv").stat().st_mtime_ns
    assert (
        run(Path("archive").absolute(), jobs=2, settings=replace(SETTINGS, frequency_hz=1000))
        == ["skipped"] * 3
    )
    assert run() == ["skipped"] * 3
    assert visible_files(OUT) == before and (OUT / "other.csv").stat().st_mtime_ns == stamp
    write_take(Path("archive/day2/take.wav"), 55)
    (OUT / "day1-take.csv").unlink()
    assert run() == ["done", "done", "skipped"] and bearings() == RESULTS | {"day2-take.csv": 55}
    assert run(force=True) == ["done"] * 3


@pytest.mark.parametrize(
    "change",
    [
        {"settings": replace(SETTINGS, window_s=0.25)},
        {"profile": replace(PROFILE, array=SensorArray(PROFILE.array.positions, 340))},
        {"end_s": 0.5},
        {"allow_truncated": True},
    ],
)
def test_other_settings_are_processed_again(change):
    run()
    assert run(**change) == ["done"] * 3 and run(**change) == ["skipped"] * 3


def test_results_keep_their_names_as_the_archive_grows_and_moves():
    run("archive/day1")
    assert run() == ["skipped", "done", "done"]
    assert bearings() == {"take.csv": -40, "day2-take.csv": 10, "other.csv": 35}
    run(write_take(Path("elsewhere/take.wav"), 60))
    assert (bearings()["take.csv"], bearings()["elsewhere-take.csv"]) == (-40, 60)
    Path("moved").mkdir()
    for name in ("archive", "out"):
        shutil.move(name, "moved")
    assert run("moved/archive", "moved/out") == ["skipped"] * 3


def test_files_of_the_user_are_overwritten_only_by_force(batch):
    OUT.mkdir()
    (OUT / "other.csv").write_text("mine")
    assert "other.csv already exists" in batch("archive").stderr
    (OUT / "day1-take.csv").write_text("edited")
    assert "day1-take.csv was changed" in batch("archive").stderr
    (OUT / "summary.csv").write_text("my own summary")
    assert "summary.csv already exists" in batch("archive").stderr
    assert {b"mine", b"edited", b"my own summary"} < set(visible_files(OUT).values())
    assert batch("archive", "--force").exit_code == 0 and bearings() == RESULTS


def test_results_among_the_recordings_neither_replace_nor_join_them(gridless):
    gridless("convert", "archive/day1/take.wav", "--profile", "line.toml", "-o", "archive/own.h5")
    recording = Path("archive/own.h5").read_bytes()
    assert run(folder="archive", result_format="h5", force=True) == ["done"] * 4
    assert run(folder="archive", result_format="h5") == ["skipped"] * 4
    assert Path("archive/own.h5").read_bytes() == recording


@pytest.mark.parametrize("renames", range(9))
def test_an_interruption_at_any_step_leaves_whole_results_and_resumes(monkeypatch, renames):
    run(folder="whole")
    run(end_s=0.5)
    old, whole, calls, rename = visible_files(OUT), visible_files(Path("whole")), iter(range(99)), os.replace

    def interrupted(draft, path):
        if str(draft).endswith(".partial") and next(calls) == renames:
            raise KeyboardInterrupt
        rename(draft, path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ledger.os, "replace", interrupted)
        run()
    left = visible_files(OUT)
    assert left.keys() == whole.keys() and all(left[name] in (old[name], whole[name]) for name in RESULTS)
    assert [row["status"] for row in table(OUT / "summary.csv")].count("pending") == 3 - renames // 3
    assert run().count("skipped") == renames // 3 and visible_files(OUT) == whole


def test_a_process_that_dies_costs_only_its_own_recording(monkeypatch):
    def fatal(task, progress):
        if "day1" in task.name or ("other" in task.name and not Path("once").exists()):
            Path("once" if "other" in task.name else "always").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return job.run_job(task, progress)

    monkeypatch.setattr(local, "run_job", fatal)
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    assert run(jobs=2) == ["failed", "done", "done"] and Path("once").exists()
    assert "died" in table(OUT / "summary.csv")[0]["error"] and not multiprocessing.active_children()


@pytest.mark.parametrize("jobs", [1, 2])
def test_jobs_get_one_blas_thread_and_the_caller_keeps_its_own(monkeypatch, jobs):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    monkeypatch.setattr(local, "run_job", lambda task, progress: job.failure(task.name, str(threads())))
    monkeypatch.setattr(threading, "active_count", lambda: 1)
    local.limit_threads().restore_original_limits()
    with threadpool_limits(2):
        assert {outcome.error for outcome in process_batch("archive", OUT, jobs=jobs)} == {"{1}"}
        assert 2 in threads()


def test_progress_rises_to_the_whole():
    shares = []
    run(progress=shares.append)
    assert shares == sorted(shares) and 0 < shares[0] < 0.3 and shares[-1] == pytest.approx(1)


def test_channel_files_and_sigmf_count_as_one_recording_each(batch, gridless):
    samples, rate = soundfile.read("archive/day1/take.wav")
    for stem in ("more/a/ch", "more/take7_mic"):
        Path(stem).parent.mkdir(parents=True, exist_ok=True)
        for number, column in zip((8, 9, 10, 11), samples.T):
            soundfile.write(f"{stem}{number}.wav", column, rate)
    gridless("convert", "archive/day2/take.wav", "more/pair.sigmf-meta")
    assert batch("more", "--channel-files").exit_code == 0
    assert bearings() == {"a.csv": -40, "take7.csv": -40, "pair.csv": 10}
    os.utime("more/pair.sigmf-data", (0, 0))
    assert "1 processed, 2 skipped" in batch("more", "--channel-files").stderr


def test_what_would_fail_for_all_is_refused_once(refused):
    Path("empty").mkdir()
    assert "holds no recording" in refused("batch", "empty", "-o", OUT)
    assert "did you mean" in refused("batch", "archive", "-o", OUT, "--method", "autoo")
    assert "at most" in refused(
        "batch", "archive", "-o", OUT, "--profile", "line.toml", "--method", "music", "--sources", 9
    )
    assert "choose" in refused("batch", "archive", "-o", OUT, "--jobs", 2, "--scheduler", "tcp://127.0.0.1:1")
    assert "is a file" in refused("batch", "archive", "-o", "line.toml")
    assert not OUT.exists()


def test_a_folder_in_use_or_from_a_newer_version_is_refused():
    run()
    with ledger.Ledger(OUT), pytest.raises(InputError, match="another batch"):
        run()
    (OUT / ".gridless/other.csv.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(InputError, match="newer gridless"):
        run()


def test_names_stay_text_in_a_spreadsheet():
    names = ["=1+1.wav", '-x,"y"\nz.wav', "summary.wav", os.fsdecode(b"caf\xe9.wav")]
    assert (
        run([write_take(Path(name), 10) for name in names], profile=replace(PROFILE, name="@SUM(A1)"))
        == ["done"] * 4
    )
    rows = table(OUT / "summary.csv")
    assert [row["recording"] for row in rows[:2]] == ["'=1+1.wav", '\'-x,"y" z.wav']
    assert [rows[0]["result"], rows[0]["profile"]] == ["'=1+1.csv", "'@SUM(A1)"]
    assert rows[2]["result"] == f"{Path.cwd().name}-summary.csv"


def test_only_what_a_spreadsheet_would_change_is_marked():
    for text in ("+1", " =A1", "007", "1e5", "2024-01-05", "3/4", "12:30", "Mar-1", "TRUE", "50%"):
        assert spreadsheet_text(text) == "'" + text
    for text in ("", "take 1.wav", "2024-01-05.wav", "line-8", "march", "it failed; try again"):
        assert spreadsheet_text(text) == text
    assert spreadsheet_text("a;=B1\t@x") == "a;'=B1 @x"


def test_a_suffix_or_a_farther_folder_tells_equal_names_apart():
    paths = [Path("/", name) for name in ("a/x/t.wav", "b/x/t.wav", "c/u.wav", "c/u.flac")]
    assert result_names(paths, ".csv", []) == ["a-x-t.csv", "b-x-t.csv", "u.wav.csv", "u.flac.csv"]


_PARTS = st.sampled_from(["a", "A", "b", "a-b", "summary", "a.wav", "é" * 120])


@given(
    st.sets(st.tuples(st.lists(_PARTS, min_size=1, max_size=3).map(tuple), st.sampled_from([".wav", ".h5"])))
)
def test_no_two_results_share_a_name(recordings):
    paths = [Path("/", *parts[:-1], parts[-1] + suffix) for parts, suffix in sorted(recordings)]
    names = result_names(paths, ".csv", ["summary.csv", "b.csv"])
    assert len({name.lower() for name in names} - {"summary.csv", "b.csv"}) == len(paths)
    assert all(len(name.encode()) < 250 for name in names)
    assert result_names(paths[::-1], ".csv", ["summary.csv", "b.csv"]) == names[::-1]


def test_the_summary_of_tracks_also_lists_what_an_earlier_run_finished(gridless):
    process_batch("archive/day1", OUT, PROFILE, SETTINGS)
    for name in ("out/tracks.csv", "out/tracks.csv", "tracks.jsonl", "tracks.jsonl"):
        outcomes = process_batch("archive", OUT, PROFILE, SETTINGS, summary=name)
        assert outcomes[0].status == "skipped"
    tracks = table("out/tracks.csv")
    found = {Path(track["recording"]): round(float(track["bearing_deg"])) for track in tracks}
    assert found == {Path("archive", name): bearing_deg for name, bearing_deg in TAKES.items()}
    assert len(Path("tracks.jsonl").read_text().splitlines()) == 3
    gridless("process", tracks[0].pop("recording"), "--profile", "line.toml", *FLAGS, "--summary", "one.csv")
    assert table("one.csv") == tracks[:1]
    for name, words in (("one.csv", "--force"), ("out/summary.csv", "itself"), ("out/other.csv", "itself")):
        with pytest.raises(InputError, match=words):
            process_batch("archive", OUT, PROFILE, SETTINGS, summary=name)


def test_a_changed_heading_table_is_processed_again_and_fits_one_recording():
    settings = replace(SETTINGS, heading=Path("log.csv"), start_utc="2024-05-17T09:30Z")
    for heading_deg in (100, 200):
        Path("log.csv").write_text(f"time_s,heading_deg\n0,{heading_deg}\n9,{heading_deg}\n")
        process_batch("archive/day1", OUT, PROFILE, settings)
        assert round(float(table("out/take.csv")[0]["true_bearing_deg"])) == heading_deg - 40
    for wrong, words in ((settings, "--start-time"), (replace(settings, start_utc=None), "in UTC")):
        with pytest.raises(InputError, match=words):
            process_batch("archive", OUT, PROFILE, wrong)


def test_a_recording_named_summary_keeps_its_picture():
    write_take(Path("named/summary.wav"), 20)
    process_batch("named", OUT, PROFILE, SETTINGS, result_format="jsonl", plot=True)
    assert len(list(OUT.glob("*.png"))) == 2
