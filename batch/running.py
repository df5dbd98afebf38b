"""A batch from start to end: find, name, skip what is finished, run, store and summarise."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ..acquire.files.raw import Stated
from ..core import InputError, Profile, load_profile
from ..core.errors import check_names
from ..core.formats import RESULT_FORMATS
from ..core.input_guard import guarding_inputs, is_input, note_inputs
from ..core.output import check_output
from ..core.times import parse_zone
from ..core.workers import available_cores
from ..process import Settings
from ..process.estimation.request import Request, chosen_method
from ..process.output.tables import text_format
from ..process.output.track_summary import Track
from ..process.streaming.gps import GpsLog
from ..process.streaming.heading import Heading
from .finding import Recording, find_recordings
from .job import Job, Product, Recipe, file_stamps, installed_version
from .ledger import Ledger
from .local import Products, Progress, run_here, run_in_processes
from .naming import result_names
from .outcome import Outcome
from .summary import SUMMARY_NAME, is_batch_tracks, is_summary, summary_bytes, write_tracks

PathName = str | os.PathLike[str]


@guarding_inputs()
def process_batch(
    inputs: PathName | Iterable[PathName],
    folder: PathName,
    profile: Profile | PathName | None = None,
    settings: Settings | None = None,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    result_format: str = "csv",
    start_s: float | None = None,
    end_s: float | None = None,
    channel_files: bool = False,
    force: bool = False,
    progress: Callable[[float], None] | None = None,
    summary: PathName | None = None,
    plot: bool = False,
    **reading: Any,
) -> list[Outcome]:
    """Write one table of bearings per recording into `folder`, and a summary.csv.

    A recording that was finished with the same input and settings is skipped. One that fails does not
    stop the others: look at each outcome's `status`. The results are the same however the jobs are run.

    Parameters
    ----------
    inputs : files, folders (searched to any depth) and patterns
    profile : for every recording; by default each one's own
    jobs : how many local processes; 0 for one per core. As with `multiprocessing`, a script that uses
        more than one must call this under ``if __name__ == "__main__"``.
    scheduler : the address of a Dask scheduler, to run the jobs there
    result_format : "csv", "jsonl" or "h5"
    channel_files : files whose names differ only in their last number are one recording's channels
    force : process everything again, and overwrite any file that is in the way
    progress : called with the share of the work that is done, from 0 to 1
    summary : a .csv or .jsonl file for one row for each track of each recording
    plot : draw each table into a PNG file beside it, and all of them against UTC into summary.png
    reading : keyword arguments of `open_recording`, such as `sample_rate`

    Raises
    ------
    InputError : if nothing can be processed, or the cluster cannot be reached
    """
    if isinstance(jobs, bool) or not isinstance(jobs, int) or jobs < 0:
        raise InputError(f"jobs is {jobs!r}: give a number of processes, or 0 for one per core")
    if scheduler is not None and not scheduler.strip():
        raise InputError("the scheduler's address is empty: give it as tcp://HOST:8786")
    if scheduler is not None and jobs != 1:
        raise InputError("both --jobs and --scheduler are given: choose local processes or the cluster")
    check_names("result format", [result_format], RESULT_FORMATS)
    check_names("argument", reading, asdict(Stated()))
    if profile is not None and not isinstance(profile, Profile):
        profile = load_profile(profile)
    settings = settings or Settings()
    settings = replace(settings, time_zone=settings.time_zone or reading.get("time_zone"))
    reading["time_zone"] = reading.get("time_zone") or settings.time_zone
    reading = asdict(Stated(**reading))
    if isinstance(settings.heading, str | os.PathLike):
        settings = replace(settings, heading=os.path.abspath(settings.heading))  # as the workers need it
    if isinstance(settings.gps, str | os.PathLike):
        settings = replace(settings, gps=os.path.abspath(settings.gps))
    tracks_path = None if summary is None else Path(summary)
    if tracks_path is not None:
        text_format(tracks_path)
    recipe = Recipe(profile, settings, start_s, end_s, reading, f".{result_format}", installed_version())
    _check_settings(recipe)

    ledger = Ledger(Path(folder))
    given = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    recordings = find_recordings(given, ledger.is_result, channel_files)
    if all(recording.problem for recording in recordings):
        raise InputError(
            recordings[0].problem if recordings else "no input is given: name a file or a folder"
        )
    _check_times(settings, len(recordings))
    note_inputs(*(file for recording in recordings for file in recording.files))

    def execute(todo: Sequence[Job], report: Progress) -> Products:
        if scheduler is not None:
            from .cluster import run_on_cluster

            return run_on_cluster(todo, scheduler)
        count = min(jobs or available_cores(), len(todo))
        return run_here(todo, report) if count == 1 else run_in_processes(todo, count, report)

    with ledger:
        outcomes_path = ledger.folder / SUMMARY_NAME
        check_output(outcomes_path, force or (outcomes_path.is_file() and is_summary(outcomes_path)))
        batch = _Batch(ledger, recordings, recipe, force, tracks_path)
        try:
            batch.run(execute, progress or (lambda share: None))
        finally:
            try:
                ledger.write(outcomes_path, summary_bytes(batch.outcomes))
            finally:  # it may be on another disk
                if tracks_path is not None:
                    write_tracks(batch.tracks(), tracks_path)
        if plot:
            from .pictures import draw_pictures

            draw_pictures(ledger, batch.outcomes, start_s or 0.0, force)
    return batch.outcomes


def _check_settings(recipe: Recipe) -> None:
    """Refuse once what would fail for every recording."""
    settings, profile = recipe.settings, recipe.profile
    chosen_method(settings.method or "auto")
    if profile is not None:
        method = settings.method or profile.processing.get("method") or "auto"
        Request.checked(profile.array, method, settings.sources, settings.range_m, settings.options)


def _check_times(settings: Settings, recordings: int) -> None:
    """Refuse what can be true of only one recording."""
    heading = Heading.of(
        0.0 if settings.heading is None else settings.heading, parse_zone(settings.time_zone)
    )
    if settings.gps is not None:
        log = GpsLog.of(settings.gps, parse_zone(settings.time_zone)).latitude
        heading = heading if log.is_utc else log
    if recordings > 1 and settings.start_utc is not None:
        raise InputError(f"one --start-time cannot date {recordings} recordings: process each by itself")
    if recordings > 1 and len(heading.times_s) > 1 and not heading.is_utc:
        raise InputError(
            f"{heading.name} counts seconds from the start of one recording, and there are {recordings}: "
            "give its times in UTC"
        )


class _Batch:
    """The recordings' names and outcomes, kept up to date as results arrive."""

    def __init__(
        self,
        ledger: Ledger,
        recordings: list[Recording],
        recipe: Recipe,
        force: bool,
        tracks_path: Path | None,
    ) -> None:
        self._ledger, self._recordings, self._recipe, self._force = ledger, recordings, recipe, force
        self._names, self._needs_tracks = self._choose_names(), tracks_path is not None
        if tracks_path is not None:
            self._check_tracks_path(tracks_path)
        # Taken before the work, so that a file that grows meanwhile is processed again next time.
        digest = recipe.digest()
        self._made_from: list[Any] = [
            {"settings": digest, "files": [] if r.problem else file_stamps(r.files)} for r in recordings
        ]
        self.outcomes = [self._before_work(index) for index in range(len(recordings))]

    def _choose_names(self) -> dict[int, str]:
        ledger, suffix = self._ledger, self._recipe.suffix
        paths = {index: r.path for index, r in enumerate(self._recordings) if not r.problem}
        inputs = {path.name for path in ledger.folder.iterdir() if is_input(path)}
        owners = {ledger.earlier_name(path, suffix): index for index, path in paths.items()}
        names = {index: name for name, index in owners.items() if name and name not in inputs}
        new = [index for index in paths if index not in names]
        like_summary = Path(SUMMARY_NAME).with_suffix(suffix).name  # its picture would be the summary's
        # An HDF5 file in the folder may well be a recording, which not even force may replace.
        taken = (
            SUMMARY_NAME,
            like_summary,
            *ledger.entries,
            *inputs,
            *(p.name for p in ledger.folder.glob("*.[hH]5")),
        )
        return names | dict(zip(new, result_names([paths[index] for index in new], suffix, taken)))

    def _check_tracks_path(self, path: Path) -> None:
        own = {name.casefold() for name in (SUMMARY_NAME, *self._names.values(), *self._ledger.entries)}
        if path.name.casefold() in own and path.parent.resolve() == self._ledger.folder.resolve():
            raise InputError(f"the batch writes {path} itself: choose another name for --summary")
        check_output(path, self._force or (path.is_file() and is_batch_tracks(path)))

    def tracks(self) -> Iterator[tuple[str, list[Track]]]:
        for outcome in self.outcomes:
            if outcome.result is not None:
                yield outcome.recording, self._ledger.tracks(outcome.result.name) or []

    def _before_work(self, index: int) -> Outcome:
        recording = self._recordings[index]
        problem = recording.problem
        if not problem and not self._force:
            name = self._names[index]
            earlier = self._ledger.finished(name, recording.path, self._made_from[index])
            if earlier and not (self._needs_tracks and self._ledger.tracks(name) is None):
                return earlier
            problem = self._ledger.obstacle(name) or ""
        return Outcome(str(recording.path), "failed" if problem else "pending", error=problem)

    def run(
        self, execute: Callable[[Sequence[Job], Progress], Products], progress: Callable[[float], None]
    ) -> None:
        sizes = {
            index: 1 + sum(size for size, _ in self._made_from[index]["files"])
            for index, outcome in enumerate(self.outcomes)
            if outcome.status == "pending"
        }
        if not sizes:
            return
        # The longest first, so that no core is left with one at the end.
        order, total = sorted(sizes, key=lambda index: -sizes[index]), sum(sizes.values())
        shares, done = [0.0] * len(order), 0.0

        def report(place: int, share: float) -> None:
            nonlocal done
            done += (share - shares[place]) * sizes[order[place]] / total
            shares[place] = share
            progress(min(done, 1.0))

        recordings = [self._recordings[index] for index in order]
        todo = [
            Job(str(r.path), tuple(file.absolute() for file in r.files), self._recipe) for r in recordings
        ]
        with closing(execute(todo, report)) as products:
            for place, product in products:
                index, outcome = order[place], product.outcome
                if outcome.status == "done":
                    outcome = self._store(index, product)
                self.outcomes[index] = outcome
                report(place, 1.0)

    def _store(self, index: int, product: Product) -> Outcome:
        outcome = product.outcome
        name, path = self._names[index], self._recordings[index].path
        try:
            return self._ledger.store(
                name, path, self._made_from[index], outcome, product.table, product.tracks
            )
        except (PermissionError, IsADirectoryError) as error:  # Windows locks what a spreadsheet has open
            problem = (
                f"cannot write {self._ledger.folder / name} ({error.strerror}): close it, or move it away"
            )
            return Outcome(outcome.recording, "failed", error=problem)
